"""What `flash` puts on a boot partition."""

import hashlib
import hmac
import re
import time
from dataclasses import dataclass, field
from pathlib import Path

from fogtrail.errors import InputError
from fogtrail.files.text import decode
from provisioning.cards import cloud_init, firstrun, preseed
from provisioning.cards.cmdline import COUNTRY, CommandLine
from provisioning.cards.partition import Partition
from provisioning.cards.wifi import Wifi
from provisioning.install.contents import shell_settings, shipped
from provisioning.install.machines import Machine
from provisioning.install.ssh import ADMIN, SshKeys

# Ubuntu 25.10 has moved it.
_CMDLINES = ("cmdline.txt", "current/cmdline.txt")
_WIFI = "fogtrail/wifi.nmconnection"


@dataclass(frozen=True)
class Choices:
    wifi: Wifi | None = None
    country: str | None = None
    public_keys: tuple[str, ...] = ()
    runtime: str = "docker"
    # "cloud-init", "firstrun", or None to go by the partition's files.
    first_boot: str | None = None


@dataclass
class PreparedBoot:
    first_boot: str
    notes: list[str] = field(default_factory=list)


def prepare(partition: Partition, machine: Machine, keys: SshKeys, choices: Choices) -> PreparedBoot:
    """Whatever may be refused is read before anything is written."""
    return _Preparation(partition, machine, keys, choices).run()


class _Preparation:
    def __init__(self, partition: Partition, machine: Machine, keys: SshKeys, choices: Choices) -> None:
        self._partition, self._machine, self._keys, self._choices = partition, machine, keys, choices
        self._cmdline_name = next(
            (name for name in _CMDLINES if partition.read(name) is not None), _CMDLINES[0]
        )
        self._cmdline = CommandLine.parse(self._text(self._cmdline_name) or "")
        if not self._cmdline.words:
            fix = "Give the card's first partition (`bootfs`), after a Raspberry Pi image has been written to it."
            raise InputError(partition.place("cmdline.txt"), "is missing or empty", fix)
        self._script, self._user_data = self._text(firstrun.NAME), self._text("user-data")
        self._network = self._text("network-config")
        self._preseed = self._text(preseed.NAME)
        self._preset = preseed.read(self._preseed or "", partition.place(preseed.NAME))
        self._own_network = machine.network
        site_country = self._own_network and self._own_network.country
        if site_country and choices.country not in (None, site_country):
            fix = "Leave it out, or change `country` in [network] and provision again."
            raise InputError(f"--country {choices.country}", f"the site is in {site_country}", fix)
        self._country = choices.country or site_country or self._country_on_card()
        if choices.wifi and not self._country:
            fix = "Add --country with its two letters, such as --country AU."
            raise InputError("--wifi", "a Pi keeps its radio off until it knows its country", fix)
        has_cloud_init = self._user_data is not None or partition.read("meta-data") is not None
        self._outcome = PreparedBoot(choices.first_boot or ("cloud-init" if has_cloud_init else "firstrun"))
        # Ours, under fogtrail/; and the system's, which set it going.
        self._payload: dict[str, bytes] = {}
        self._triggers: dict[str, str] = {}

    def run(self) -> PreparedBoot:
        self._edit_cmdline()
        if self._outcome.first_boot == "cloud-init":
            self._use_cloud_init()
        # An old Imager writes its script for a cloud-init image too, and then that boots first.
        if self._outcome.first_boot == "firstrun" or (self._script and firstrun.is_armed(self._cmdline)):
            self._use_firstrun()
        if self._preseed is not None:
            self._triggers[preseed.NAME] = preseed.with_host_name(self._preseed, self._machine.host_name)
        self._triggers[self._cmdline_name] = str(self._cmdline)
        self._note_what_is_there()
        self._fill_payload()
        files = {f"fogtrail/{name}": content for name, content in self._payload.items()}
        self._partition.write(files | {name: text.encode() for name, text in self._triggers.items()})
        return self._outcome

    def _text(self, name: str) -> str | None:
        content = self._partition.read(name)
        return None if content is None else decode(content, self._partition.place(name))

    def _country_on_card(self) -> str | None:
        in_script = re.search(r"(?m)^country=([A-Z]{2})$", self._script or "")
        found = (
            self._cmdline.get(COUNTRY) or cloud_init.country_in(self._network) or (in_script and in_script[1])
        )
        found = found or self._preset.country
        return found if found and re.fullmatch("[A-Z]{2}", found) else None

    def _edit_cmdline(self) -> None:
        self._cmdline.remove("cgroup_disable=memory")
        self._cmdline.add("cgroup_enable=memory")
        if self._country:
            self._cmdline.set(COUNTRY, self._country)
        if self._cmdline.rest:
            self._triggers["cmdline-unused.txt"] = "".join(f"{line}\n" for line in self._cmdline.rest)
            self._outcome.notes.append(
                "a Pi reads one line of cmdline.txt; the rest is now in cmdline-unused.txt"
            )

    def _use_cloud_init(self) -> None:
        place, wifi = self._partition.place, self._choices.wifi
        now, later = cloud_init.user_data(self._user_data, self._machine.host_name, place("user-data"))
        self._payload["user-data"] = later.encode()
        if wifi and self._country:
            network = cloud_init.network_config(self._network, wifi, self._country, place("network-config"))
            self._triggers["network-config"] = network
            self._renew_instance(network)
        elif self._partition.read("meta-data") is None:
            self._triggers["meta-data"] = cloud_init.meta_data(None, "fogtrail", place("meta-data"))
        self._triggers["user-data"] = now

    def _renew_instance(self, network: str) -> None:
        """cloud-init applies a network only to an instance that it has not seen before."""
        # Keyed, since the id stays on the card after the password has left it.
        mark = hmac.digest(self._keys.host_key(self._machine), network.encode(), "sha256")
        instance, place = f"fogtrail-{mark.hex()[:16]}", self._partition.place("meta-data")
        self._triggers["meta-data"] = cloud_init.meta_data(self._text("meta-data"), instance, place)
        # Imager names the instance here too, and this overrules the file.
        if source := self._cmdline.get("ds"):
            self._cmdline.set("ds", re.sub(r";(i|instance-id)=[^;]*", rf";\1={instance}", source))

    def _use_firstrun(self) -> None:
        if self._cmdline.get("systemd.run") and not firstrun.is_armed(self._cmdline):
            cause = f"already runs {self._cmdline.get('systemd.run')} on the first boot"
            raise InputError(self._partition.place(self._cmdline_name), cause, "Rename that to firstrun.sh.")
        script = firstrun.with_hook(self._script)
        if not firstrun.is_armed(self._cmdline):
            script = firstrun.disarming(script)
        firstrun.arm(self._cmdline)
        self._triggers[firstrun.NAME] = script

    def _note_what_is_there(self) -> None:
        before = "\n".join(
            filter(None, (self._script, self._user_data, self._network, self._text("custom.toml")))
        )
        named = re.search(r"(?m)(?:^hostname: *|set_hostname +)[\"']?([\w.-]+)", before)
        name = named[1] if named else self._preset.host_name
        if name and name != self._machine.host_name:
            self._outcome.notes.append(f"the host name is now {self._machine.host_name}, not {name}")
        has_wifi = re.search(r"(?m)^[^#\n]*(set_wlan |access-points:|\[wlan\])", before)
        if not (self._choices.wifi or has_wifi or self._preset.has_wifi or self._partition.read(_WIFI)):
            self._outcome.notes.append("no Wi-Fi is set, so it needs a cable. Or run this again with --wifi")
        elif self._own_network and self._own_network.access_point and not self._own_network.uplink:
            self._outcome.notes.append(
                "it joins that Wi-Fi only to install; then its radio is an access point"
            )

    def _fill_payload(self) -> None:
        payload, wifi = self._payload, self._choices.wifi
        for name in ("first-boot.sh", "fogtrail-first-boot.service"):
            payload[name] = shipped(Path(__file__).with_name(name))
        payload["bundle.tar"] = self._machine.packed()
        payload["host.key"] = self._keys.host_key(self._machine)
        public_keys = [f"{self._keys.operator_key()} fogtrail-deploy", *self._choices.public_keys]
        if not self._choices.public_keys:
            kept = (self._text("fogtrail/authorized_keys") or "").splitlines()
            public_keys += [line for line in kept if not line.endswith(" fogtrail-deploy")]
        payload["authorized_keys"] = "".join(f"{key}\n" for key in dict.fromkeys(public_keys)).encode()
        if keyfile := wifi.keyfile() if wifi else self._partition.read(_WIFI):
            payload["wifi.nmconnection"] = keyfile
        settings = {"host_name": self._machine.host_name, "admin": ADMIN, "country": self._country or ""}
        # To the hour, so that flashing twice gives the same card. The Pi's clock is never earlier.
        settings |= {"runtime": self._choices.runtime, "flashed_at": str(int(time.time()) // 3600 * 3600)}
        last = {"settings": shell_settings(settings)}
        sums = (
            f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in (payload | last).items()
        )
        payload |= {"SHA256SUMS": "".join(sums).encode(), **last}
