"""A game as a user states it."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

from nlpfilter.games.source import SHARED, GameSource
from nlpfilter.model.constraints import as_constraints
from nlpfilter.model.problem import Retraced, copy_limit, own_copy
from nlpfilter.model.tracing import real_output
from nlpfilter.model.trees import flat, snapshot


@dataclass(frozen=True, eq=False)
class Player:
    """Minimizes `objective` over its own variables, which have the shape of `x0`.

    Its functions take the dict of all the game's variables, and `params` if there are any. The
    bounds are on its own variables. The constraints bind this player alone, but may depend on all.
    """

    objective: Callable[..., Any]
    x0: Any
    _: KW_ONLY
    constraints: Any = ()
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if not callable(self.objective):
            kind = type(self.objective).__name__
            raise TypeError(f"a player's objective must be a function of x, but is a {kind}")
        if self.x0 is None:
            raise TypeError("x0 is missing; give the player a start, which also fixes its shape")
        keep = lambda name, value: object.__setattr__(self, name, value)
        keep("x0", snapshot(self.x0, "x0"))
        if not flat(self.x0).size:
            raise ValueError("x0 is empty; a player needs at least one variable")
        keep("constraints", _blocks(self.constraints))
        keep("lower", copy_limit(self.lower))
        keep("upper", copy_limit(self.upper))


@dataclass(frozen=True, eq=False, repr=False)
class Game(Retraced):
    """Find a point at which no player can lower its objective by a small move of its own.

    `players` maps names to players. `shared` constraints bind all of them with one multiplier,
    which gives the variational equilibrium. `latent` maps further names to the starts of variables
    that nobody owns: the equalities `latent_constraints` determine them, and each player foresees
    how they follow its moves.

    In the result, `x` and `fun` are dicts by name. `multipliers[name]` has an array for each of
    that player's constraints and then for each latent one; `multipliers["shared"]` has the rest.
    """

    players: Mapping[str, Player]
    _: KW_ONLY
    shared: Any = ()
    latent: Mapping[str, Any] | None = None
    latent_constraints: Any = ()
    params: Any = None
    name: str | None = None
    _source: GameSource = field(init=False)
    maximize: ClassVar[bool] = False

    def __post_init__(self) -> None:
        keep = lambda name, value: object.__setattr__(self, name, value)
        keep("players", _by_name(self.players, "players", "players"))
        latent = {} if self.latent is None else _by_name(self.latent, "latent", "starts")
        if not self.players:
            raise ValueError("players is empty; a game needs at least one")
        for name, player in self.players.items():
            if not isinstance(player, Player):
                kind = type(player).__name__
                raise TypeError(f"players[{name!r}] must be a Player, but is a {kind}")
            if name in latent:
                raise ValueError(f"{name!r} names both a player and a latent variable")
        if SHARED in self.players:
            raise ValueError(f"no player can be called {SHARED!r}, which names the shared rows")
        if self.name is not None and not isinstance(self.name, str):
            raise TypeError(f"name must be a string, but is {self.name!r}")
        keep("latent", snapshot(latent, "latent"))
        keep("shared", _blocks(self.shared))
        keep("latent_constraints", _blocks(self.latent_constraints))
        keep("_source", GameSource(self, _is_zero_sum(self.players)))
        keep("params", self._source.params)

    @property
    def x0(self) -> dict[str, Any]:
        """The start of every variable."""
        return {name: player.x0 for name, player in self.players.items()} | {**(self.latent or {})}

    def __repr__(self) -> str:
        name, source = "" if self.name is None else f" {self.name!r}", self._source
        sizes = f"{source.variables.size} variables, {source.rows.size} rows"
        return f"<Game{name}: {len(self.players)} players, {sizes}>"


def minmax(
    objective: Callable[..., Any],
    minimize: Mapping[str, Any],
    maximize: Mapping[str, Any],
    *,
    constraints: Mapping[str, Any] | None = None,
    lower: Mapping[str, Any] | None = None,
    upper: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> Game:
    """The zero-sum game whose equilibria are the saddle points of `objective`.

    `minimize` and `maximize` each map one player's name to its start. `constraints`, `lower` and
    `upper` are dicts by those names. The other keywords are those of `Game`.
    """
    players: dict[str, Player] = {}
    for argument, side in (("minimize", minimize), ("maximize", maximize)):
        if len(starts := _by_name(side, argument, "starts")) != 1:
            raise ValueError(
                f"{argument} must have one name, but has {list(starts)}; give a player several "
                "arrays as {'name': {'a': ..., 'b': ...}}"
            )
        ((name, start),) = starts.items()
        if name in players:
            raise ValueError(f"{name!r} is in both minimize and maximize")
        players[name] = Player(_Negated(objective) if players else objective, start)
    for argument, given in (("constraints", constraints), ("lower", lower), ("upper", upper)):
        for name, value in _by_name({} if given is None else given, argument, "values").items():
            if name not in players:
                raise ValueError(f"{argument} has {name!r}, but the players are {list(players)}")
            players[name] = replace(players[name], **{argument: value})
    return Game(players, **keywords)


class _Negated:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, *arguments: Any) -> Any:
        return -real_output(self.__wrapped__(*arguments), "the objective")


def _is_zero_sum(players: Mapping[str, Player]) -> bool:
    first, last = (player.objective for player in (list(players.values())[i] for i in (0, -1)))
    return len(players) == 2 and isinstance(last, _Negated) and last.__wrapped__ is first


def _blocks(given: Any) -> tuple[Any, ...]:
    return tuple(map(own_copy, as_constraints(given)))


def _by_name(given: Any, argument: str, values: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        kind = type(given).__name__
        raise TypeError(f"{argument} must be a dict from names to {values}, but is a {kind}")
    for name in given:
        if not isinstance(name, str):
            raise TypeError(f"the names in {argument} must be strings, but one is {name!r}")
    return dict(given)
