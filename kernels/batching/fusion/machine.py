"""From the text of a kernel's turn to a function that takes a queue of lanes through it."""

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

# `table` is [entries, lanes], and `slots` is [entries, width]. A slot whose lane has ended, or has
# had its turns, gives it back and takes the next.
_DRIVER = """
define internal void @copy(ptr %from, i64 %stride, ptr %to, i64 %to_stride) noinline {{
start:
  br label %next
next:
  %entry = phi i64 [0, %start], [%later, %next]
  %from_place = mul i64 %entry, %stride
  %to_place = mul i64 %entry, %to_stride
  %source = getelementptr double, ptr %from, i64 %from_place
  %target = getelementptr double, ptr %to, i64 %to_place
  %number = load double, ptr %source
  store double %number, ptr %target
  %later = add i64 %entry, 1
  %more = icmp slt i64 %later, {entries}
  br i1 %more, label %next, label %end
end:
  ret void
}}

define void @run(ptr %table, i64 %stride, ptr %queue, i64 %count, i64 %turns, ptr %buffers) {{
start:
  %slots = alloca [{entries} x <{width} x double>], align 64
  %lanes = alloca <{width} x i64>
  %left = alloca <{width} x i64>
  %taken = alloca i64
  store [{entries} x <{width} x double>] zeroinitializer, ptr %slots
  store <{width} x i64> splat (i64 -1), ptr %lanes
  store <{width} x i64> zeroinitializer, ptr %left
  store i64 0, ptr %taken
  {enter}
  br label %visit
visit:
  %slot = phi i64 [0, %start], [%next_slot, %visited], [0, %work]
  %column = getelementptr double, ptr %slots, i64 %slot
  %own_lane = getelementptr i64, ptr %lanes, i64 %slot
  %own_left = getelementptr i64, ptr %left, i64 %slot
  %old = load i64, ptr %own_lane
  %remaining = load i64, ptr %own_left
  %goes_on = icmp sgt i64 %remaining, 0
  br i1 %goes_on, label %visited, label %ended
ended:
  %was_busy = icmp sge i64 %old, 0
  br i1 %was_busy, label %give_back, label %free
give_back:
  %old_column = getelementptr double, ptr %table, i64 %old
  call void @copy(ptr %column, i64 {width}, ptr %old_column, i64 %stride)
  store i64 -1, ptr %own_lane
  br label %free
free:
  %place = load i64, ptr %taken
  %waits = icmp slt i64 %place, %count
  br i1 %waits, label %take, label %visited
take:
  %waiting = getelementptr i64, ptr %queue, i64 %place
  %new = load i64, ptr %waiting
  %new_column = getelementptr double, ptr %table, i64 %new
  call void @copy(ptr %new_column, i64 %stride, ptr %column, i64 {width})
  store i64 %new, ptr %own_lane
  store i64 %turns, ptr %own_left
  %next_place = add i64 %place, 1
  store i64 %next_place, ptr %taken
  br label %visited
visited:
  %next_slot = add i64 %slot, 1
  %more = icmp slt i64 %next_slot, {width}
  br i1 %more, label %visit, label %filled
filled:
  %all = load <{width} x i64>, ptr %lanes
  %busy = icmp sge <{width} x i64> %all, zeroinitializer
  %bits = bitcast <{width} x i1> %busy to i{width}
  %some = icmp ne i{width} %bits, 0
  br i1 %some, label %work, label %end
work:
  %readable = select <{width} x i1> %busy, <{width} x i64> %all, <{width} x i64> zeroinitializer
  %going = call <{width} x i1> @turn(ptr %slots, <{width} x i64> %readable, <{width} x i1> %busy, ptr %buffers)
  %before = load <{width} x i64>, ptr %left
  %fewer = sub <{width} x i64> %before, splat (i64 1)
  %after = select <{width} x i1> %going, <{width} x i64> %fewer, <{width} x i64> zeroinitializer
  store <{width} x i64> %after, ptr %left
  br label %visit
end:
  {leave}
  ret void
}}
"""
_ON_X86 = {
    "enter": f"""%control = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %control)
  %usual = load i32, ptr %control
  %flushing = or i32 %usual, {_FLUSH_DENORMALS}
  store i32 %flushing, ptr %control
  call void @llvm.x86.sse.ldmxcsr(ptr %control)""",
    "leave": """store i32 %usual, ptr %control
  call void @llvm.x86.sse.ldmxcsr(ptr %control)""",
}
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


def module_text(code: Code, entries: int, going: str) -> str:
    """`code` is the body of a turn, which ends by saying which slots are `going`."""
    flags, lanes = f"<{code.width} x i1>", f"<{code.width} x i64>"
    head = f"define internal {flags} @turn(ptr noalias %slots, {lanes} %lanes, {flags} %busy, ptr %buffers)"
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    edges = _ON_X86 if is_x86 else dict.fromkeys(_ON_X86, "")
    driver = _DRIVER.format(entries=entries, width=code.width, **edges)
    body = [*code.entry, *code.lines, f"ret {going}"]
    return "\n".join([*code.globals.values(), f"{head} noinline {{", *body, "}", driver])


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
