"""Exported C on a Cortex-M4F: cross-compiled with gcc, and run by Unicorn, which is QEMU's processor alone."""

import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import unicorn
from unicorn import arm_const as arm

from rigs.support import tool

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Wdouble-promotion", "-Werror"]
CORTEX = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
FLASH, RAM, SIZE, RETURN = 0x08000000, 0x20000000, 1 << 20, 0x080FFFF0
STATE, INPUTS, OUTPUTS = RAM + 0x10000, RAM + 0x20000, RAM + 0x21000


def output(*command):
    done = subprocess.run([tool(command[0]), *map(str, command[1:])], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Board:
    def __init__(self, folder, name, flags=("-O2",)):
        folder, self._name, compile_ = Path(folder), name, ["arm-none-eabi-gcc", *STRICT, *CORTEX, *flags]
        model, program, image = (folder / f"{name}.{suffix}" for suffix in ("o", "elf", "bin"))
        output(*compile_, "-c", folder / f"{name}.c", "-o", model)
        self.flash, data, zeroed = map(int, output("arm-none-eabi-size", model).splitlines()[1].split()[:3])
        self.globals, self.needs = data + zeroed, set(output("arm-none-eabi-nm", "-uj", model).split())
        places = f"-Wl,-Ttext={FLASH:#x},-Tdata={RAM:#x},--entry={name}_step"
        output(*compile_, "-nostartfiles", places, model, folder / f"{name}_selftest.c", "-lm", "-o", program)
        output("arm-none-eabi-objcopy", "-Obinary", "-j.text", "-j.rodata", program, image)
        lines = output("arm-none-eabi-nm", program).splitlines()
        self._symbols, self._image = {line.split()[-1]: int(line.split()[0], 16) for line in lines}, image.read_bytes()

        self._core = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        self._core.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
        for start in (FLASH, RAM):
            self._core.mem_map(start, SIZE)
        self._core.mem_write(FLASH, self._image)
        self._length = cache(self._instructions)

    def _instructions(self, address, size):
        """A Thumb instruction has four bytes if its first five bits are 11101 or more, and otherwise two."""
        at, count = address - FLASH, 0
        while at < address - FLASH + size:
            at, count = at + (4 if self._image[at + 1] >= 0b11101000 else 2), count + 1
        return count

    def call(self, function, *arguments):
        for register, value in zip((arm.UC_ARM_REG_R0, arm.UC_ARM_REG_R1, arm.UC_ARM_REG_R2), arguments, strict=False):
            self._core.reg_write(register, value)
        self._core.reg_write(arm.UC_ARM_REG_SP, RAM + SIZE)
        self._core.reg_write(arm.UC_ARM_REG_LR, RETURN | 1)
        self._core.emu_start(self._symbols[f"{self._name}_{function}"] | 1, RETURN)
        return self._core.reg_read(arm.UC_ARM_REG_R0)

    def run(self, inputs, outputs):
        """From a reset: the `outputs` of each row of `inputs`, and the instructions that it took."""
        counts, found = [], []

        def count(core, address, size, _):
            counts[-1] += self._length(address, size)

        self.call("reset", STATE)
        hook = self._core.hook_add(unicorn.UC_HOOK_BLOCK, count)
        self._core.ctl_flush_tb()  # code that was translated before the hook would not call it
        for row in np.asarray(inputs, "<f4"):
            counts.append(0)
            self._core.mem_write(INPUTS, row.tobytes())
            self.call("step", STATE, INPUTS, OUTPUTS)
            found.append(np.frombuffer(self._core.mem_read(OUTPUTS, 4 * outputs), "<f4"))
        self._core.hook_del(hook)
        return np.array(found), np.array(counts)

    @property
    def stack(self):
        """The most bytes of it that have been used."""
        return len(bytes(self._core.mem_read(RAM + SIZE - 0x10000, 0x10000)).lstrip(b"\0"))
