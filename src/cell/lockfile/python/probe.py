# Prints what turnkey needs to know about this interpreter, with the markers of PEP 508.
import json
import os
import sys

system = os.uname()
implementation = sys.implementation
free_threaded = "t" in getattr(sys, "abiflags", "")


def full(version):
    text = "%d.%d.%d" % version[:3]
    if version.releaselevel != "final":
        text += version.releaselevel[0] + str(version.serial)
    return text


try:
    libc = ["manylinux"] + os.confstr("CS_GNU_LIBC_VERSION").split()[1].split(".")
except (AttributeError, OSError, ValueError):
    libc = ["musllinux", 1, 2]

machine = system.machine
if sys.maxsize < 2**32:
    machine = {"x86_64": "i686", "aarch64": "armv7l"}.get(machine, machine)

short = "%d.%d" % sys.version_info[:2]
library = "pypy" if implementation.name == "pypy" else "python"
names = {"cpython": "CPython", "pypy": "PyPy", "graalpy": "GraalVM"}
json.dump(
    {
        "executable": os.path.realpath(sys.executable),
        "site_packages": "lib/%s%s%s/site-packages" % (library, short, "t" * free_threaded),
        "platform": {
            "os": {"name": libc[0], "major": int(libc[1]), "minor": int(libc[2])},
            "arch": machine,
        },
        "version": sys.version_info[:2],
        "implementation_version": implementation.version[:2],
        "gil_disabled": free_threaded,
        "markers": {
            "implementation_name": implementation.name,
            "implementation_version": full(implementation.version),
            "os_name": os.name,
            "platform_machine": system.machine,
            "platform_python_implementation": names.get(implementation.name, implementation.name),
            "platform_release": system.release,
            "platform_system": system.sysname,
            "platform_version": system.version,
            "python_full_version": full(sys.version_info),
            "python_version": short,
            "sys_platform": sys.platform,
        },
    },
    sys.stdout,
)
