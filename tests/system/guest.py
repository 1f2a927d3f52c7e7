"""A Debian machine under QEMU, with no network and with a USB serial adapter."""

import contextlib
import json
import socket
import subprocess
import time
from pathlib import Path

#: Emulation is slow, and slower still on a busy host.
PATIENCE = 900

_MACHINES = {
    "amd64": ("qemu-system-x86_64 -M q35", "ttyS0"),
    "armhf": ("qemu-system-arm -M virt,highmem=off -cpu cortex-a15", "ttyAMA0"),
}


def until(condition, what, patience=PATIENCE / 3):
    """Return the first true result of `condition()`."""
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(1)
    return result


class Guest:
    """`system` is what `make-disk` made. `disks` are written to; the first is the root."""

    def __init__(self, arch: str, system: Path, disks: list[Path], sockets: Path) -> None:
        machine, console = _MACHINES[arch]
        self._sockets = sockets
        self._command = [
            *machine.split(),
            *("-accel", "tcg", "-m", "1G", "-nic", "none", "-display", "none", "-no-reboot"),
            *("-kernel", system / "kernel", "-initrd", system / "initrd"),
            *("-append", f"console={console} panic=-1 quiet systemd.mask=getty.target"),
            *("-serial", f"file:{system / 'console.log'}"),
            *("-qmp", f"unix:{sockets / 'monitor'},server=on,wait=off"),
            *("-chardev", f"socket,id=agent,path={sockets / 'agent'},server=on"),
            *("-device", "virtio-serial-pci", "-device", "virtserialport,chardev=agent,name=agent"),
            *("-device", "qemu-xhci", "-device", "virtio-rng-pci"),
        ]
        for disk in disks:
            self._command += ["-drive", f"file={disk},format=raw,if=virtio,cache=unsafe"]
        self._open = contextlib.ExitStack()

    def boot(self):
        self._process = subprocess.Popen(self._command, stdin=subprocess.DEVNULL)
        self._open.callback(self._process.wait)
        self._open.callback(self._process.kill)
        self._agent = self._connect("agent")
        self._monitor = self._connect("monitor")
        self._ask_qemu("qmp_capabilities")
        assert self._agent.readline(), "the guest did not boot; see its console.log"

    def close(self):
        """A power cut: what the guest's kernel has not written to its disk is lost."""
        self._open.close()

    def shut_down(self):
        self.run("systemd-run --on-active=1 --timer-property=AccuracySec=1 systemctl poweroff")
        self._process.wait(PATIENCE)
        self._open.close()

    def plug_in(self, port):
        """An FTDI adapter, whose line leads to this port on the host's loopback address."""
        address = {"type": "inet", "data": {"host": "127.0.0.1", "port": str(port)}}
        backend = {"type": "socket", "data": {"addr": address, "server": False, "nodelay": True}}
        name = f"line{time.monotonic_ns()}"
        self._ask_qemu("chardev-add", id=name, backend=backend)
        self._ask_qemu("device_add", driver="usb-serial", id="adapter", chardev=name, serial="A1")

    def unplug(self):
        self._ask_qemu("device_del", id="adapter")

    def attempt(self, script):
        """The exit status and the output of a script that ends at its first failure."""
        started = time.monotonic()
        self._agent.write(json.dumps(script) + "\n")
        self._agent.flush()
        status, output = json.loads(self._agent.readline())
        print(f"# {script}\n{output}[{status}, {time.monotonic() - started:.0f} s]", flush=True)
        return status, output.strip()

    def run(self, script):
        status, output = self.attempt(script)
        assert status == 0, f"{script}\n{output}"
        return output

    def wait_for(self, script):
        until(lambda: self.attempt(script)[0] == 0, script)

    def _connect(self, name):
        with socket.socket(socket.AF_UNIX) as sock:
            until(lambda: sock.connect_ex(str(self._sockets / name)) == 0, "QEMU to start", 60)
            sock.settimeout(PATIENCE)
            return self._open.enter_context(sock.makefile("rw"))

    def _ask_qemu(self, command, **arguments):
        self._monitor.write(json.dumps({"execute": command, "arguments": arguments}) + "\n")
        self._monitor.flush()
        while "return" not in (answer := json.loads(self._monitor.readline())):
            assert "error" not in answer, answer
