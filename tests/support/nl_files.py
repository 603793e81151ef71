"""Writing `.nl` files for the tests: small ones from their parts, and binary ones from text."""

import re
import struct


def nl_text(n, objective, rows=(), *, x0=(), bounds=None, definitions=(), functions=(), sense=0):
    """Expressions are in prefix order, with blanks for line ends and `_` for blanks.

    A row is an expression and its line of limits.
    """
    lines = lambda expression: [word.replace("_", " ") for word in expression.split()]
    dense = [f"{j} 0" for j in range(n)]
    m = len(rows)
    text = [
        "g3 1 1 0\t# a test",
        f" {n} {m} 1 0 0",
        f" {m} 1",
        " 0 0",
        f" {n} {n} {n}",
        f" 0 {len(functions)} 0 1",
        " 0 0 0 0 0",
        f" {m * n} {n}",
        " 0 0",
        f" {len(definitions)} 0 0 0 0",
        *(f"F{i} 1 -1 {name}" for i, name in enumerate(functions)),
    ]
    for i, expression in enumerate(definitions):
        text += [f"V{n + i} 0 0", *lines(expression)]
    for i, (expression, _) in enumerate(rows):
        text += [f"C{i}", *lines(expression)]
    text += [f"O0 {sense}", *lines(objective), f"x{len(x0)}"]
    text += [*(f"{j} {value}" for j, value in enumerate(x0)), "r", *(limits for _, limits in rows)]
    text += ["b", *(bounds or ["3"] * n), f"k{n - 1}", *(str(m * j) for j in range(1, n))]
    for i in range(m):
        text += [f"J{i} {n}", *dense]
    return "\n".join([*text, f"G0 {n}", *dense, ""])


def as_binary(text, order="<", letter="b"):
    """`order` is `struct`'s. With the letter z, operators take two bytes."""
    lines = [line.partition("#")[0].strip() for line in text.splitlines()]
    sixth = lines[5].split()
    sixth[2] = "1" if order == "<" else "2"
    header = [letter + lines[0][1:], *lines[1:5], " ".join(sixth), *lines[6:10], ""]
    pack = lambda layout, *values: struct.pack(order + layout, *values)
    word = lambda name: pack("i", len(name)) + name.encode()
    parts, entry = ["\n".join(header).encode()], "id"
    for line in lines[10:]:
        head, fields = line[0], line[1:].split()
        if head.isdigit() and entry == "sides":
            parts.append(head.encode() + pack("d" * len(fields), *map(float, fields)))
        elif head.isdigit():
            first, *others = line.split()
            values = map(float if entry == "id" else int, others)
            parts.append(pack(entry[: 1 + len(others)], int(first), *values))
        elif head == "n" and re.fullmatch(r"-?\d{1,9}", fields[0]):
            is_short = abs(int(fields[0])) < 2**15
            parts.append(
                (b"s" if is_short else b"l") + pack("h" if is_short else "i", int(fields[0]))
            )
        elif head == "n":
            parts.append(b"n" + pack("d", float(fields[0])))
        elif head == "h":
            parts.append(b"h" + word(line.partition(":")[2]))
        else:
            name = word(fields.pop()) if head in "FS" else b""
            layout = "h" if head == "o" and letter == "z" else "i" * len(fields)
            parts.append(head.encode() + pack(layout, *map(int, fields)) + name)
            entry = (
                "sides" if head in "rb" else "ii" if head == "S" and int(fields[0]) < 4 else "id"
            )
    return b"".join(parts)
