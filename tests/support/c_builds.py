"""Builds of exported C."""

import os
import shutil
import subprocess

import pytest

CC = os.environ.get("CC", "cc")
STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"
SANITIZED = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
needs_compiler = pytest.mark.skipif(not shutil.which(CC), reason="there is no C compiler")


def run(*command, folder=None):
    """Its output. It must succeed."""
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
    return done.stdout


def shared_library(source, *flags):
    library = source.with_name(f"lib{source.stem}.so")
    run(CC, *STRICT, *flags, "-shared", "-fPIC", source, "-o", library, "-lm")
    return library
