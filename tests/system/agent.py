"""Runs in the guest: takes shell scripts from the host over a virtio port, one JSON line each."""

import json
import subprocess
import tempfile

with open("/dev/virtio-ports/agent", "r+b", buffering=0) as port:
    answer = [0, "ready"]
    while True:
        unsent = json.dumps(answer).encode() + b"\n"
        while unsent:
            unsent = unsent[port.write(unsent) :]
        request = b""
        while not request.endswith(b"\n"):
            request += port.read(4096)
        with tempfile.TemporaryFile("w+", errors="replace") as output:
            status = subprocess.call(
                ["sh", "-ec", json.loads(request)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
            output.seek(0)
            answer = [status, output.read()]
