"""What is carried to the guest, as /srv: the package, an upgrade, the source, the image."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from gateway import __version__

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
NEXT_VERSION = f"{__version__}+next"


def host(*command, **options):
    return subprocess.run(command, check=True, **options)


def add_upgrade(package: Path, folder: Path):
    """The same package with a later version, which the gateway also logs."""
    tree = folder / "tree"
    folder.mkdir()
    host("dpkg-deb", "--raw-extract", package, tree)
    for path in (tree / "DEBIAN/control", tree / "usr/lib/tagbridge/gateway/__init__.py"):
        path.write_text(path.read_text().replace(__version__, NEXT_VERSION))
    host("dpkg-deb", "-Znone", "--build", tree, folder)
    shutil.rmtree(tree)


def add_source(commit: str, media: Path):
    """With the wheels that stand in for a package index, for pip and for the image."""
    (media / "source").mkdir()
    archive = host("git", "-C", ROOT, "archive", commit, stdout=subprocess.PIPE).stdout
    host("tar", "--extract", "--directory", media / "source", input=archive)
    extras = re.search(r'"\.(\[.*\])"', DOCKERFILE)[1]
    for project in (media / "source", ROOT):
        pip = (sys.executable, "-m", "pip", "--python", "/usr/bin/python3", "--quiet")
        host(*pip, "download", "--dest", media / "wheels", f"{project}{extras}", "hatchling")


def add_image(system: Path, media: Path):
    """Built on the guest's own Debian under the base image's name, so no registry is needed."""
    buildah = (
        *("unshare", "--mount"),  # so that no mount outlives the build
        *("buildah", "--root", media / "containers", "--runroot", media.with_name("runroot")),
        *("--storage-driver=overlay", "--storage-opt=overlay.skip_mount_home=true"),
    )
    build = (*buildah, "build", "--isolation=chroot", "--pull-never", "--format=docker")
    context = media.with_name("base")
    shutil.copytree(media / "wheels", context / "wheels")
    shutil.copy(system / "base-image.tar", context)
    (context / "Dockerfile").write_text(
        "FROM scratch\nADD base-image.tar /\nCOPY wheels /wheels\n"
        "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\n"
        "RUN python3 -m venv /usr/local\n"
    )
    base = re.search(r"^FROM (\S+)", DOCKERFILE, re.M)[1]
    host(*build, "--tag", base, context)
    host(*build, "--tag", "tagbridge", "--file", ROOT / "deploy/Dockerfile", ROOT)
