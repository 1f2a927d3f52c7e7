"""Follows the deployment guide on a Debian guest with no network. Run it with `make system-test`.

The tests are the steps of one story, and each begins where the one before it ended. The commands
come from the page itself. The meter and the pump are simulated on the host, behind QEMU's adapter.
"""

import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import time
from datetime import datetime
from pathlib import Path

import pytest
import yaml

from gateway import __version__
from tests.support.gateways import TAGBRIDGE
from tests.support.waiting import free_port, listening
from tests.system import media
from tests.system.guest import Guest, until
from tests.system.media import ROOT, host

ARCH = os.environ.get("ARCH", "amd64")
PAGE = (ROOT / "docs/guides/deployment.md").read_text()
CONFIG = "/etc/tagbridge/gateway.yaml"
SPOOL = "/var/lib/tagbridge/plant1.spool"
ADAPTER = "/dev/serial/by-id/usb-QEMU_QEMU_USB_SERIAL_A1-if00-port0"
PASSWORD = 'a "b" $c #d\\e'
ENVIRONMENT = '# the broker\nMQTT_PASSWORD = "a \\"b\\" $c"\\ #d\\\\e  \n'
LOGIN = f"-u gateway -P {shlex.quote(PASSWORD)}"
PUMP = "tagbridge/plant1/pump"

pytestmark = pytest.mark.timeout(3600)
amd64_only = pytest.mark.skipif(ARCH != "amd64", reason="too slow on emulated ARM")


def site_config(port):
    """The example, as a user would edit it."""
    text = (ROOT / "deploy/config/gateway.yaml").read_text()
    text = re.sub(r"# (username|password)", r"\1", text)
    text = re.sub(r"serial: .*\n.*baud.*", f"{port}\n    timeout: 3s", text)
    speed = "{address: 0, access: rw, max: 50}"
    return text + f"  pump: {{bus: line1, unit_id: 3, tags: {{speed: {speed}}}}}\n"


@pytest.fixture(scope="module")
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@pytest.fixture(scope="module")
def line(scratch):
    """The port at which the devices answer."""
    port, path = free_port(), scratch / "devices.yaml"
    path.write_text(site_config(f"tcp: 127.0.0.1:{port}\n    framing: rtu"))
    with subprocess.Popen([*TAGBRIDGE, "simulate", path]) as simulator:
        try:
            until(lambda: listening(port), "the simulator")
            yield port
        finally:
            simulator.terminate()


@pytest.fixture(scope="module")
def system():
    """It is kept between runs. Delete build/system after a change to `make-disk` or the agent."""
    assert os.geteuid() == 0, "debootstrap and buildah need root"
    folder = ROOT / "build/system" / ARCH
    if not (folder / "disk").exists():
        host(Path(__file__).with_name("make-disk"), ARCH, folder)
    return folder


@pytest.fixture(scope="module")
def box(system, scratch, line):
    files = scratch / "media"
    (files / "edits").mkdir(parents=True)
    (files / "edits/gateway.yaml").write_text(site_config(f"serial: {ADAPTER}"))
    (files / "edits/environment").write_text(ENVIRONMENT)
    package = shutil.copy(ROOT / f"dist/tagbridge_{__version__}_{ARCH}.deb", files)
    if ARCH == "amd64":
        media.add_upgrade(package, files / "upgrade")
        media.add_source(os.environ.get("FROM", "HEAD"), files)
        media.add_image(system, files)
    host("mkfs.ext4", "-q", "-d", files, scratch / "media.disk", "3G")
    host("cp", "--sparse=always", system / "disk", scratch)
    disks = [scratch / "disk", scratch / "media.disk"]
    with contextlib.closing(Guest(ARCH, system, disks, scratch)) as guest:
        guest.boot()
        guest.plug_in(line)
        guest.run(f"""
            echo '/dev/vdb /srv ext4 defaults' >>/etc/fstab; mount /srv
            echo 'APT::Get::Assume-Yes "true";' >/etc/apt/apt.conf.d/yes
            printf '[global]\\nno-index=yes\\nfind-links=/srv/wheels\\ncompile=no\\n' >/etc/pip.conf
            printf '#!/bin/sh\\ncat "/srv/edits/${{1##*/}}" >"$1"\\n' >/usr/local/bin/editor
            chmod +x /usr/local/bin/editor
            mosquitto_passwd -b -c /etc/mosquitto/passwd gateway {shlex.quote(PASSWORD)}
            chown mosquitto /etc/mosquitto/passwd
            printf 'listener 1883\\npassword_file /etc/mosquitto/passwd\\n' \\
                >/etc/mosquitto/conf.d/site.conf
            systemctl restart mosquitto""")
        assert guest.run("ls /sys/class/net") == "lo"
        yield guest


@pytest.fixture(autouse=True)
def _journal(box):
    """pytest shows it if the step has failed."""
    yield
    box.attempt("journalctl -b -u tagbridge -n 40")


def commands_under(heading, page=PAGE):
    return re.search(rf"^#+ (?:{heading})\n.*?^```sh\n(.*?)^```", page, re.S | re.M)[1]


def documented(command):
    assert f"`{command}`" in PAGE
    return command


def service(box, name):
    return box.run(f"systemctl show tagbridge --value --property={name}")


def faults(box):
    return box.run(documented("journalctl -u tagbridge -p warning"))


def published(box, device="pump", quality="good"):
    """The next message in which all of a device's values have this quality."""

    def fitting():
        topic = f"tagbridge/plant1/{device}/data"
        status, output = box.attempt(f"mosquitto_sub {LOGIN} -t {topic} -C 1 -W 30")
        message = json.loads(output) if status == 0 else {"values": {}}
        return {it["quality"] for it in message["values"].values()} == {quality} and message

    return until(fitting, f"{quality} values from {device}")


@contextlib.contextmanager
def broker_outage(box):
    """The block must replace the process. What the first one spooled has to arrive, with no gap."""
    reader = f"mosquitto_sub {LOGIN} -c -i reader{time.time_ns()} -q 1 -t {PUMP}/data"
    box.run(f"{reader} -E")
    run = published(box)["run"]
    box.run("systemctl stop mosquitto; sync")
    began = float(box.run("date +%s.%N"))
    box.wait_for(f"sleep 10; test -s {SPOOL}")
    yield
    box.run("systemctl start mosquitto")
    messages = []

    def caught_up():
        messages.extend(map(json.loads, box.run(f"{reader} -W 10 2>&- || true").splitlines()))
        return any(it["run"] != run for it in messages)

    until(caught_up, "data from the new process")
    times = {it["seq"]: it["timestamp"] for it in messages if it["run"] == run}
    assert sorted(times) == list(range(min(times), max(times) + 1))
    assert datetime.fromisoformat(times[max(times)]).timestamp() > began + 5


def test_the_package_installs_and_polls_only_when_told_to(box):
    install, *edits, start = commands_under("Installing").splitlines()
    box.run(f"cd /srv; {install}")
    assert (service(box, "ActiveState"), service(box, "UnitFileState")) == ("inactive", "disabled")
    assert box.run(f"cat {CONFIG}") == (ROOT / "deploy/config/gateway.yaml").read_text().strip()
    assert box.run("stat -c '%a %U:%G' /etc/tagbridge/*") == "600 root:root\n640 root:tagbridge"
    assert "is valid" in box.run("\n".join(edits))
    box.run(start)
    assert box.run(f"stat -c %U /proc/{service(box, 'MainPID')}") == "tagbridge"


def test_values_come_through_the_usb_adapter(box):
    assert published(box, "meter")["values"]["voltage"]["value"] is not None
    assert box.run("realpath /sys/class/tty/ttyUSB0/device/driver").endswith("/ftdi_sio")
    fetch = "import sys, urllib.request as it; print(it.urlopen(sys.argv[1]).read())"
    assert "<html" in box.run(f"python3 -c '{fetch}' {documented('http://127.0.0.1:8080/')}")


def test_a_write_reaches_the_device(box):
    result = box.run(f"mosquitto_rr {LOGIN} -t {PUMP}/set/speed -e {PUMP}/result -m 37 -W 60")
    assert json.loads(result)["status"] == "ok"
    assert published(box)["values"]["speed"]["value"] == 37


@amd64_only
def test_a_reload_reports_what_the_running_process_did(box):
    reload, pid = documented("systemctl reload tagbridge"), service(box, "MainPID")
    check = documented(f"tagbridge check {CONFIG}")
    box.run("echo SITE=plant1 >>/etc/tagbridge/environment")
    for edit, problem in [
        ("s/id: plant1/id: ${SITE}/", "the environment variable SITE is not set"),
        ("/id: plant1/d", "is required to run"),
    ]:
        box.run(f"editor {CONFIG}; sed -i '{edit}' {CONFIG}; {check}")
        assert box.attempt(reload)[0] != 0
        assert faults(box).count(problem) == 1
        assert "refused" in service(box, "StatusText")

    box.run(f"editor {CONFIG}; sed -i 's/speed:/pace:/' {CONFIG}; {reload}")
    assert list(published(box)["values"]) == ["pace"]
    assert (service(box, "MainPID"), service(box, "StatusText")) == (pid, "")
    assert box.run(f"editor {CONFIG}; tagbridge reload") == "reloaded"


@amd64_only
def test_a_bad_start_is_an_error_in_the_journal_and_is_not_repeated(box):
    box.run(f"echo 'busses: 1' >>{CONFIG}")
    assert box.attempt(documented("systemctl restart tagbridge"))[0] != 0
    assert re.search(rf"{CONFIG}:\d+: busses: unknown key", faults(box))
    assert service(box, "SubState") == "failed"
    box.run(f"editor {CONFIG}")


@amd64_only
def test_it_is_not_ready_while_another_gateway_has_its_state(box):
    box.run(
        "systemd-run --unit=other --service-type=notify --uid=tagbridge -p StateDirectory=tagbridge"
        f" -p EnvironmentFile=/etc/tagbridge/environment tagbridge run {CONFIG}\n"
        "systemctl start --no-block tagbridge"
    )
    box.wait_for("journalctl -u tagbridge | grep 'waiting for it to stop'")
    assert service(box, "ActiveState") == "activating"
    box.run("systemctl stop other")
    box.wait_for("systemctl is-active tagbridge")
    published(box)


@amd64_only
def test_an_adapter_is_followed_through_a_replug(box, line):
    pid = service(box, "MainPID")
    box.unplug()
    published(box, quality="bad")
    box.wait_for(f"test ! -e {ADAPTER}")
    box.plug_in(line)
    published(box)
    assert service(box, "MainPID") == pid


@amd64_only
def test_the_watchdog_replaces_a_frozen_process(box):
    run = published(box)["run"]
    box.run(f"kill -STOP {service(box, 'MainPID')}")
    assert published(box)["run"] != run
    assert "Watchdog timeout" in faults(box)
    assert "most recent call first" in box.run("journalctl -u tagbridge")


@amd64_only
def test_the_spool_outlives_a_power_cut(box, line):
    with broker_outage(box):
        time.sleep(45)  # a cut may cost the last half minute, which the kernel has not written
        box.close()
        box.boot()
        box.plug_in(line)


@amd64_only
def test_a_reboot_stops_it_cleanly_and_starts_it_again(box, line):
    published(box)
    box.shut_down()
    box.boot()
    box.plug_in(line)
    published(box)
    assert "Deactivated successfully" in box.run("journalctl -b -1 -u tagbridge")


@amd64_only
def test_an_upgrade_restarts_it_and_keeps_the_configuration_and_the_spool(box):
    with broker_outage(box):
        box.run(f"cd /srv/upgrade; {documented('apt install ./tagbridge_*.deb')}")
    assert f"tagbridge {media.NEXT_VERSION} polls" in box.run("journalctl -b -u tagbridge")
    box.run(f"cmp {CONFIG} /srv/edits/gateway.yaml")


@amd64_only
def test_removal_keeps_the_configuration_and_the_spool_and_a_purge_does_not(box):
    box.run("systemctl stop mosquitto")
    box.wait_for(f"test -s {SPOOL}")
    box.run(documented("apt remove tagbridge"))
    assert service(box, "ActiveState") == "inactive"
    box.run(f"cmp {CONFIG} /srv/edits/gateway.yaml; test -s {SPOOL}")
    box.run(documented("apt purge tagbridge"))
    assert box.run("find /etc /var/lib /usr/lib /usr/bin -maxdepth 4 -name '*tagbridge*'") == ""
    box.run("userdel tagbridge; systemctl start mosquitto")


@amd64_only
def test_an_installation_with_pip_works_and_moves_to_the_package(box):
    page = box.run("find /srv/source/docs -name deployment.md -exec cat {} +")
    steps = commands_under("pip|systemd", page)
    if "editor /etc/tagbridge/environment" in steps:
        steps += "systemctl reload tagbridge"
    else:  # the page of 0.1.0, which has them under "systemd"
        box.run("install -D -m 600 /srv/edits/environment /etc/tagbridge/environment")
        steps = f"export MQTT_PASSWORD={shlex.quote(PASSWORD)}\n{steps}"
    box.run(f"cd /srv/source\n{steps}")
    with broker_outage(box):
        output = box.run("cd /srv\n" + commands_under("Moving from pip to the package"))
    assert "still runs the copy in /opt/tagbridge" in output
    assert "/usr/bin/tagbridge" in box.run(f"cat /proc/{service(box, 'MainPID')}/cmdline")
    assert service(box, "UnitFileState") == "enabled"
    box.run(f"cmp {CONFIG} /srv/edits/gateway.yaml; systemctl stop tagbridge")


@amd64_only
def test_the_image_runs_with_the_hardening_of_the_compose_file(box):
    compose = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]["gateway"]
    compose["environment"] |= {"MQTT_URL": "mqtt://localhost", "MQTT_PASSWORD": PASSWORD}
    options = [f"--read-only={compose['read_only']}", "--read-only-tmpfs=false", "--network=host"]
    options += [f"--env={name}={value}" for name, value in compose["environment"].items()]
    for key in ("devices", "group_add", "volumes", "tmpfs", "cap_drop", "security_opt"):
        flag = key.removesuffix("s").replace("_", "-") if key != "tmpfs" else key
        options += [f"--{flag}=" + re.sub(r"\$\{\w+:-(.*?)\}", r"\1", it) for it in compose[key]]
    assert service(box, "ActiveState") == "inactive"
    podman = "podman --root /srv/containers"
    box.run(
        "cd /srv/source/deploy; editor config/gateway.yaml\n"
        f"sed -i 's|{ADAPTER}|/dev/ttyUSB0|' config/gateway.yaml\n"
        f"{podman} run --detach --name gateway {shlex.join(options)} localhost/tagbridge"
    )
    published(box, "meter")
    box.wait_for(f"{podman} healthcheck run gateway")

    def inside(command):
        documented(f"docker compose exec gateway {command}")
        return box.attempt(f"{podman} exec gateway {command}")

    status = box.run(f"{podman} exec gateway cat /proc/1/status")
    assert re.search(r"Uid:\t10001.*CapBnd:\t0+\n.*NoNewPrivs:\t1", status, re.S)
    assert inside("tagbridge check gateway.yaml")[0] == 0
    assert inside("tagbridge reload") == (0, "reloaded")
    box.run("echo 'busses: 1' >>/srv/source/deploy/config/gateway.yaml")
    assert inside("tagbridge reload")[0] == 2
    box.run(f"{podman} stop --time 60 gateway")
    assert box.run(f"{podman} inspect --format '{{{{.State.ExitCode}}}}' gateway") == "0"
