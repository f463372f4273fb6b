"""Networks and protocols as TOML."""

import tomllib

import tomli_w

from jaxneuro.attractor.network import Network
from jaxneuro.attractor.protocol import Protocol
from jaxneuro.attractor.setup import Setup, describe, from_description
from jaxneuro.errors import InputError
from jaxneuro.files import PathLike, atomic, check_format, check_readable
from jaxneuro.io.text import decode

FORMAT_VERSION = 2
_MAX_BYTES = 50_000_000


def read_network(path: PathLike) -> Setup:
    """The network and protocol in a TOML file."""
    path = check_readable(path)
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES // 10**6} MB, too large for a network file.")
    text = decode(path.read_bytes(), path)
    try:
        description = tomllib.loads(text)
        check_format(description.pop("format_version", 1), FORMAT_VERSION, "it")
        return from_description(description)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_network(network: Network, protocol: Protocol, path: PathLike) -> None:
    """Write a file that `read_network` and `jaxneuro simulate` read back exactly."""
    Setup(network, protocol).checked()
    description = describe(Setup(network, protocol))
    if description["network"].keys() & network._senders.keys():  # so that editing the sizes rescales them
        sizes = {"excitatory": sum(network.pools.values()), "inhibitory": network._senders["g_gaba_e"]}
        description["network"]["conductances_for"] = sizes
    text = tomli_w.dumps({"format_version": FORMAT_VERSION} | description)
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")
