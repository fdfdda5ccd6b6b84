"""Which zone an address is in."""

from collections.abc import Mapping

from core.address import split_address

Zones = Mapping[str, str]  # the zone of each listed address or host


def zone_of(zones: Zones, address: str) -> str:
    return zones.get(address) or zones.get(split_address(address)[0], "")
