"""From LLVM's text to machine code in this process, by way of JAX's cache folder."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import llvmlite.binding as llvm

from nlpfilter.jaxpr.lazy import is_loaded, jax

_FORMAT = "nlpfilter machine code 1"
_DIGEST_BYTES = 32


def load(text: str, optimize: bool = False) -> llvm.ExecutionEngine:
    """The code lives as long as the engine. `optimize` is for text with plain scalar loops."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu = llvm.get_process_triple(), llvm.get_host_cpu_name()
    features = llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=1, jit=True
    )
    key = repr((_FORMAT, llvm.llvm_version_info, triple, cpu, features, optimize, text))
    path = _cache_path(key)
    if not (code := path and _read(path)):
        code = _compile(text, machine, optimize)
        if path:
            _write(path, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _compile(text: str, machine: llvm.TargetMachine, optimize: bool) -> bytes:
    """The loops come fused and vectorized, so they need next to none of LLVM's slow passes."""
    head = f'target datalayout = "{machine.target_data}"\ntarget triple = "{machine.triple}"\n'
    with llvm.create_context() as context, llvm.parse_assembly(head + text, context) as module:
        module.verify()
        if optimize:
            _vectorize(module, machine)
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return machine.emit_object(module)


def _vectorize(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    # Most loops are short, and would spend their time in the remainder of an unrolled one.
    tuning.loop_vectorization, tuning.loop_unrolling, tuning.loop_interleaving = True, False, False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)


def _cache_path(key: str) -> Path | None:
    if not is_loaded():
        return None
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if not (folder and settings["jax_enable_compilation_cache"]) or "://" in str(folder):
        return None
    return Path(folder) / f"nlpfilter-{hashlib.sha256(key.encode()).hexdigest()}"


def _read(path: Path) -> bytes | None:
    """None for a damaged entry too, on which LLVM would abort."""
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    digest, code = entry[:_DIGEST_BYTES], entry[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None


def _write(path: Path, code: bytes) -> None:
    # A cache that cannot be written costs only time.
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)
