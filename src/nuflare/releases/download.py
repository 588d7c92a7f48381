"""Download a public release. Its folder appears only once every file in it is whole."""

import logging
import os
import re
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from nuflare import errors
from nuflare.errors import InputError, check_limit, require
from nuflare.files import File, PathLike, atomic_write, cache_folder, zip_members
from nuflare.progress import Progress, progress_bar
from nuflare.releases.icetracks import cut_from_bundle
from nuflare.releases.server import get, retrying
from nuflare.settings import Settings

_MARKER = ".nuflare-release"
_log = logging.getLogger("nuflare")


class Release(NamedTuple):
    server: str
    doi: str
    version: str = ""  # on Dataverse
    path: str = ""  # of a plain zip


RELEASES = {
    "txs2018": Release(
        "https://icecube.wisc.edu",
        "10.21234/B4QG92",
        path="/data-releases/20180712_IceCube_data_from_2008_to_2017_related_to_analysis_of_TXS_0506+056.zip",
    ),
    "icetracks-dr1": Release("https://dataverse.harvard.edu", "10.7910/DVN/VKL316", "2.0"),
    "icetracks-dr2": Release("https://dataverse.harvard.edu", "10.7910/DVN/MMIIZA", "2.0"),
}
# The versions in folders that name none, as nuflare 0.1 wrote them.
_UNMARKED_VERSIONS = {"icetracks-dr1": "2.0", "icetracks-dr2": "1.0"}


class _RemoteFile(NamedTuple):
    url: str
    path: PurePosixPath
    checksum: str  # as Pooch spells it
    size: int


def _look_up(name: str, version: str | None) -> tuple[str, Release]:
    """Look up a release's name and version. The version may also follow the name, as in icetracks-dr2@1.0."""
    name, _, suffix = name.partition("@")
    require(name in RELEASES, f"unknown release {name!r}; choose from {', '.join(RELEASES)}")
    require(not (suffix and version) or suffix == version, f"{name}: two versions were given, {suffix} and {version}")
    release = RELEASES[name]
    if chosen := str(version or suffix):
        require(release.version, f"{name} has only one version")
        require(re.fullmatch(r"\d+(\.\d+)?", chosen), f"a version is a number such as 2.0, not {chosen!r}")
        release = release._replace(version=chosen if "." in chosen else f"{chosen}.0")
    return name, release


def release_folder(name: str, version: str | None = None) -> Path:
    name, release = _look_up(name, version)
    plain = cache_folder() / "releases" / name
    if not release.version or (release.version == _UNMARKED_VERSIONS.get(name) and plain.is_dir()):
        return plain
    return plain.with_name(f"{name}-{release.version}")


def fetched_version(folder: Path) -> str:
    """Return the version of the release that `fetch` put in this folder, or "" if there is none."""
    try:
        name, *version = (folder / _MARKER).read_text().split()
    except (OSError, ValueError):
        return ""
    return version[0] if version else _UNMARKED_VERSIONS.get(name, "")


def _download(url: str, target: Path, checksum: str | None, progress: Progress) -> None:
    """Download a file, and move it into place only if its checksum holds. A zip without one is checked by its CRCs."""
    import pooch

    def stream(url: str, output: str, _: object, check_only: bool = False) -> None:
        with get(url) as response, open(output, "wb") as sink:
            size = int(response.headers.get("Content-Length", 0))
            with progress_bar(progress, target.name, size) as advance:
                for block in response.iter_content(1 << 20):
                    advance(sink.write(block))
        if checksum is None:
            with zipfile.ZipFile(output) as archive:
                check_limit("unpacked bytes", sum(e.file_size for e in archive.infolist()), errors.MAX_UNPACKED_BYTES)
                if damaged := archive.testzip():
                    raise ValueError(f"{damaged} is damaged")

    pooch.get_logger().setLevel(logging.ERROR)
    retrying(lambda: pooch.retrieve(url, checksum, target.name, target.parent, downloader=stream))


def _list_files(server: str, release: Release) -> list[_RemoteFile]:
    def request_list() -> list[Settings]:
        url = f"{server}/api/datasets/:persistentId/versions/{release.version}/files?persistentId=doi:{release.doi}"
        with get(url) as response:
            return response.json()["data"]

    listed = []
    for entry in retrying(request_list):
        file = entry["dataFile"]
        path = PurePosixPath(entry.get("directoryLabel") or "") / file.get("originalFileName", file["filename"])
        is_inside = not path.is_absolute() and ".." not in path.parts
        require(is_inside, f"the server lists a file outside the release: {path}")
        checksum = file.get("checksum") or {"type": "MD5", "value": file["md5"]}
        pooch_checksum = f"{checksum['type'].lower().replace('-', '')}:{checksum['value']}"
        size = file.get("originalFileSize", file["filesize"])
        # Dataverse serves a .tab copy of a table that it has ingested, unless asked for the original.
        url = f"{server}/api/access/datafile/{file['id']}" + "?format=original" * ("originalFileFormat" in file)
        listed.append(_RemoteFile(url, path, pooch_checksum, size))
    require(listed, "the server lists no files")
    check_limit("unpacked bytes", sum(file.size for file in listed), errors.MAX_UNPACKED_BYTES)
    return listed


def _from_dataverse(server: str, release: Release, staging: Path, progress: Progress) -> None:
    """Download the release as one compressed bundle, and then singly each file that it lacks or has damaged."""
    listed = _list_files(server, release)
    bundle = staging / "bundle.zip"
    if not any((staging / file.path).exists() for file in listed):
        url = f"{server}/api/access/dataset/:persistentId/versions/{release.version}"
        with suppress(OSError, ValueError, zipfile.BadZipFile):
            _download(f"{url}?persistentId=doi:{release.doi}&format=original", bundle, None, progress)
            members = zip_members(bundle)
            if cut := cut_from_bundle(members):
                _log.warning("The server cut the bundle short; fetching the other %d file(s) one by one.", len(cut))
            with zipfile.ZipFile(bundle) as archive:
                for file in listed:
                    if File(bundle, str(file.path)) in members:
                        with archive.open(str(file.path)) as source, atomic_write(staging / file.path) as sink:
                            shutil.copyfileobj(source, sink)
    bundle.unlink(missing_ok=True)
    for file in listed:
        _download(file.url, staging / file.path, file.checksum, progress)


def fetch(name: str, folder: PathLike | None = None, *, version: str | None = None, progress: bool = False) -> Path:
    """Download a public IceCube release, unless it is there already.

    Parameters
    ----------
    name : {"txs2018", "icetracks-dr1", "icetracks-dr2"}
    folder : path, optional
        Where to put it. By default in the cache, where `open_dataset` finds it by name.
    version : str, optional
        Of a release on Dataverse. By default 2.0. It may also follow the name: "icetracks-dr2@1.0".
    progress : bool
        Show progress bars.

    Returns
    -------
    pathlib.Path
        The release's folder.
    """
    name, release = _look_up(name, version)
    target = Path(folder).absolute() if folder else release_folder(name, release.version)
    if target.is_dir() and any(target.iterdir()):
        require(folder is None or (target / _MARKER).exists(), f"{target} is not empty; choose a new folder")
        if folder:
            held = f"{(target / _MARKER).read_text().split()[0]} {fetched_version(target)}".strip()
            require(held == f"{name} {release.version}".strip(), f"{target} holds {held}; choose a new folder")
        return target
    server = os.environ.get("NUFLARE_MIRROR", release.server).rstrip("/")
    staging = target.with_name(f".{target.name}.{release.version}.partial")
    try:
        staging.mkdir(parents=True, exist_ok=True)
        if release.path:
            _download(server + release.path, staging / f"{name}.zip", None, progress)
        else:
            _from_dataverse(server, release, staging, progress)
        (staging / _MARKER).write_text(f"{name} {release.version}\n")
        staging.replace(target)
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"could not download {name} from {server}: {error}\nRun the command again to go on, or download it by hand "
            f"from https://doi.org/{release.doi} (on Dataverse, in the original format) and give nuflare the path of "
            f"the zip or its folder in place of {name!r}."
        ) from None
    return target
