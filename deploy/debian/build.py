"""Builds dist/tagbridge_<version>_<arch>.deb from wheels. Run it as `make deb [ARCH=...]`.

The package is for the Python and the C library that run this script, so that must be Debian's own
Python. Nothing is compiled, which is why any machine can build for any architecture.
"""

import argparse
import compileall
import email.utils
import gzip
import hashlib
import importlib.metadata
import os
import platform
import py_compile
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
LIBRARY = "usr/lib/tagbridge"
#: Debian's name for each architecture, and the name in a wheel's platform tag.
MACHINES = {"amd64": "x86_64", "arm64": "aarch64", "armhf": "armv7l"}
#: Every other extra goes into the package.
DEVELOPMENT_EXTRAS = {"test", "lint", "fuzz"}
GLIBC = platform.libc_ver()[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("arch", choices=MACHINES)
    parser.add_argument("--output", type=Path, default=ROOT / "dist", metavar="FOLDER")
    options = parser.parse_args()
    if not Path(sys.executable).samefile("/usr/bin/python3"):
        parser.error("run this with /usr/bin/python3, which the package will depend on")
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as scratch:
        tree = Path(scratch, "tree")
        install_wheels(tree / LIBRARY, options.arch, Path(scratch))
        libraries = {it.name: it for it in installed(tree / LIBRARY)}
        version = libraries.pop("tagbridge").version
        add_files(tree, version, list(libraries.values()))
        add_control(tree, version, options.arch)
        options.output.mkdir(parents=True, exist_ok=True)
        package = options.output / f"tagbridge_{version}_{options.arch}.deb"
        # xz would save a quarter of the size, and take several times as long to pack and unpack.
        run("dpkg-deb", "--root-owner-group", "-Zgzip", "-z6", "--build", tree, package)


def run(*command: str | Path, **variables: str) -> None:
    if status := subprocess.call(command, env=os.environ | variables):
        sys.exit(status)


def installed(library: Path) -> list[importlib.metadata.Distribution]:
    found = importlib.metadata.distributions(path=[str(library)])
    return sorted(found, key=lambda it: it.name.lower())


def install_wheels(library: Path, arch: str, scratch: Path) -> None:
    venv.create(scratch / "venv", with_pip=True)
    pip = (str(scratch / "venv/bin/pip"), "--quiet", "--disable-pip-version-check")
    wheels = scratch / "wheels"
    build = (*pip, "wheel", "--no-deps", "--wheel-dir", str(wheels))
    run(*build, ROOT)
    if arch == "armhf":  # which PyYAML has no wheel for; without libyaml it is pure Python
        run(*build, "--no-cache-dir", "--no-binary=pyyaml", "pyyaml", PYYAML_FORCE_LIBYAML="0")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = ",".join(sorted(project["optional-dependencies"].keys() - DEVELOPMENT_EXTRAS))
    newest = int(GLIBC.split(".")[1])
    tags = [*(f"manylinux_2_{it}" for it in range(newest, 16, -1)), "manylinux2014"]
    run(
        *(*pip, "install", "--target", library, "--no-compile", "--only-binary=:all:"),
        *(f"--platform={tag}_{MACHINES[arch]}" for tag in tags),
        *(f"{it}[{extras}]" if it.name.startswith("tagbridge-") else it for it in wheels.iterdir()),
    )

    # These name folders of the machine that built them.
    shutil.rmtree(library / "bin")
    for path in library.glob("*.dist-info/direct_url.json"):
        path.unlink()
    for path in files(library):
        path.chmod(0o644)
    # The service cannot write bytecode, and a small box would take minutes to make it.
    if not compileall.compile_dir(
        library,
        ddir=f"/{LIBRARY}",
        quiet=1,
        invalidation_mode=py_compile.PycInvalidationMode.CHECKED_HASH,
    ):
        sys.exit("a module does not compile")


def files(folder: Path) -> list[Path]:
    return sorted(it for it in folder.rglob("*") if it.is_file())


def write(path: Path, text: str, mode: int = 0o644) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    data = text.encode()
    path.write_bytes(gzip.compress(data, mtime=0) if path.suffix == ".gz" else data)
    path.chmod(mode)


def maintainer() -> str:
    name = os.environ.get("DEBFULLNAME", "tagbridge maintainers")
    return f"{name} <{os.environ.get('DEBEMAIL', 'root@localhost')}>"


def add_files(tree: Path, version: str, libraries: list[importlib.metadata.Distribution]) -> None:
    write(tree / "usr/bin/tagbridge", (HERE / "tagbridge").read_text(), 0o755)
    unit = (ROOT / "deploy/tagbridge.service").read_text()
    unit = unit.replace("/opt/tagbridge/bin/", "/usr/bin/")
    # Debian 12 has its units in /lib, and later releases in /usr/lib.
    units = "lib" if platform.freedesktop_os_release().get("VERSION_ID") == "12" else "usr/lib"
    write(tree / units / "systemd/system/tagbridge.service", unit)
    example = (ROOT / "deploy/config/gateway.yaml").read_text()
    write(tree / "usr/share/tagbridge/gateway.yaml", example)
    write(tree / "usr/share/lintian/overrides/tagbridge", (HERE / "lintian-overrides").read_text())

    doc = tree / "usr/share/doc/tagbridge"
    write(
        doc / "changelog.gz",
        f"tagbridge ({version}) unstable; urgency=medium\n\n  * Package tagbridge {version}.\n\n"
        f" -- {maintainer()}  {email.utils.formatdate(localtime=True)}\n",
    )
    write(
        doc / "copyright",
        "Beside tagbridge, this package holds the libraries below. Their authors and terms\n"
        f"are in their .dist-info folders in /{LIBRARY}.\n\n"
        + "".join(f"{it.name} {it.version}\n" for it in libraries),
    )


def add_control(tree: Path, version: str, arch: str) -> None:
    contents = files(tree)
    major, minor = sys.version_info[:2]
    control = (HERE / "control").read_text()
    control = control.format(
        version=version,
        arch=arch,
        maintainer=maintainer(),
        size=sum(it.stat().st_size // 1024 + 1 for it in contents),
        python=f"{major}.{minor}",
        next_python=f"{major}.{minor + 1}",
        glibc=GLIBC,
    )
    sums = (
        f"{hashlib.md5(it.read_bytes()).hexdigest()}  {it.relative_to(tree)}\n" for it in contents
    )
    write(tree / "DEBIAN/md5sums", "".join(sums))
    write(tree / "DEBIAN/control", control)
    for script in ("postinst", "prerm", "postrm"):
        write(tree / "DEBIAN" / script, (HERE / script).read_text(), 0o755)


if __name__ == "__main__":
    main()
