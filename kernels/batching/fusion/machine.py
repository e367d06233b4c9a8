"""From a kernel's text to a function that Python can call."""

import ctypes
import itertools
import platform
import threading
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from ddesweep.kernels.batching.fusion.code import Code

_LLVM, _NUMBERS = threading.Lock(), itertools.count()
_FLUSH_DENORMALS = 0x8040  # in x86's control register. XLA does so too, since they are slow there

_FLUSHING = f"""%control = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %control)
  %usual = load i32, ptr %control
  %flushing = or i32 %usual, {_FLUSH_DENORMALS}
  store i32 %flushing, ptr %control
  call void @llvm.x86.sse.ldmxcsr(ptr %control)"""
_RESTORING = """store i32 %usual, ptr %control
  call void @llvm.x86.sse.ldmxcsr(ptr %control)"""
PARAMETERS = "ptr %table, i64 %stride, ptr %queue, i64 %count, i64 %turns, ptr %buffers"
_POINTER, _COUNT = ctypes.c_void_p, ctypes.c_int64
_RUN = ctypes.CFUNCTYPE(None, _POINTER, _COUNT, _POINTER, _COUNT, _COUNT, _POINTER)


@cache
def _target() -> tuple[Any, Any]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu, features, opt=2, reloc="pic", codemodel="small"
    )
    return machine, llvm.create_lljit_compiler(use_jit_link=True)


def width() -> int:
    """The slots of a kernel. With more than a register holds, it only has more to spill."""
    return 8 if llvm.get_host_cpu_features().get("avx512f") else 4


def description() -> str:
    """All that the machine code depends on, beside its text."""
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return repr((llvm.llvm_version_info, llvm.get_process_triple(), processor, width()))


def module_text(code: Code, head: str, result: str, more: str = "") -> str:
    """With `code` as the body of a function. It, or one in `more`, must be `@work`, which takes `PARAMETERS`."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    run = [_FLUSHING * is_x86, f"call void @work({PARAMETERS})", _RESTORING * is_x86, "ret void"]
    own = [f"define internal {head} noinline {{", *code.entry, *code.lines, f"ret {result}", "}"]
    return "\n".join(
        [*code.globals.values(), *own, more, f"define void @run({PARAMETERS}) {{", *run, "}"]
    )


def object_code(text: str) -> bytes:
    """For this processor."""
    with _LLVM:
        machine, module = _target()[0], llvm.parse_assembly(text, llvm.create_context())
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_aggressive_dce_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.PipelineTuningOptions()))
        return bytes(machine.emit_object(module))


class Linked:
    """`run` can be called for as long as this lives. It releases Python's lock."""

    def __init__(self, image: bytes) -> None:
        with _LLVM:
            library = llvm.JITLibraryBuilder().add_object_img(image).add_current_process()
            self._library = library.export_symbol("run").link(
                _target()[1], f"kernel{next(_NUMBERS)}"
            )
        self.run = _RUN(self._library["run"])
