"""Where the scheduler of a batch cluster listens."""

import ipaddress
import re
import socket
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil
from distributed.utils import get_ip_interface

from daskisdf.cluster.description import Description
from daskisdf.cluster.jobqueue import jobqueue_config, underscored
from daskisdf.cluster.options import LOOPBACK
from daskisdf.errors import InputError


def scheduler_options(description: Description) -> dict[str, Any]:
    """The scheduler's keywords: the cluster file's, over `scheduler-options` of jobqueue.yaml."""
    config = jobqueue_config(description.system)
    options = underscored(config.get("scheduler_options"))
    try:
        host, port = _host_and_port(options.pop("host", None))
        interface = options.pop("interface", None) or description.interface
        if description.interface not in (None, config.get("interface")):  # the file's own
            host, interface = None, description.interface
        options["host"] = _address(description.host or host, interface)
        options["port"] = description.port or options.get("port") or port or 0
        # Dask would take ":8787" for every interface, and the dashboard has no password.
        host, port = _host_and_port(options.get("dashboard_address"))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot find this machine's address: {error}. "
            "Set `interface` or `host` in the cluster file to one that the workers can reach."
        ) from error
    if port is None or "dashboard_port" in description.model_fields_set:
        port = description.dashboard_port
    return options | {"dashboard_address": f"{host or LOOPBACK}:{port}"}


def _host_and_port(address: object) -> tuple[str | None, int | None]:
    text = str(address or "").rpartition("://")[2]
    parts = urlsplit(f"//:{text}" if text.isdigit() else f"//{text}")
    return parts.hostname, parts.port


def _address(host: str | None, interface: str | None) -> str:
    """One address of this machine. It is loopback only if that was asked for in so many words."""
    if interface and not host:
        return get_ip_interface(interface)
    own = _outward_addresses()
    if host:
        address = socket.gethostbyname(host)
        if host in (address, "localhost") or not ipaddress.ip_address(address).is_loopback:
            return address
    else:
        with suppress(OSError):
            if (address := socket.gethostbyname(socket.gethostname())) in own:
                return address
    # Many systems resolve their own name to loopback, where no other node would find us.
    if not own:
        raise OSError("it has only loopback (if the jobs run here too, set host = '127.0.0.1')")
    return own[0]


def _outward_addresses() -> list[str]:
    """The IPv4 addresses that other machines may reach, that of the default route first."""
    routed = []
    with suppress(OSError):
        routed = re.findall(r"(?m)^(\S+)\s+0{8}\s", Path("/proc/net/route").read_text())
    addresses, states = psutil.net_if_addrs(), psutil.net_if_stats()
    return [
        each.address
        for name in sorted(addresses, key=lambda name: name not in routed)
        for each in addresses[name]
        if each.family == socket.AF_INET and name in states and states[name].isup
        if not each.address.startswith(("127.", "169.254."))
    ]
