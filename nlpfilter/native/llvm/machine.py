"""From LLVM's text to machine code, and from that to functions in this process."""

from functools import cache

import llvmlite.binding as llvm

from nlpfilter.caching import store
from nlpfilter.native.llvm.libraries import provide_for


@cache
def processor() -> tuple[object, ...]:
    """All that machine code depends on, besides its text."""
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvm.llvm_version_info


def load(text: str, optimize: bool = False) -> llvm.ExecutionEngine:
    """`assemble` and `link`, by way of the cache."""
    return link(store.remembered((processor(), optimize, text), lambda: assemble(text, optimize)))


def assemble(text: str, optimize: bool = False) -> bytes:
    """`optimize` is for text with plain scalar loops."""
    return _compile(text, _machine(), optimize)


def link(*objects: bytes) -> llvm.ExecutionEngine:
    """The code lives as long as the engine."""
    machine = _machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), machine)
    for code in objects:
        provide_for(code)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu, features, _ = processor()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=cpu, features=features, opt=1, jit=True)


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
