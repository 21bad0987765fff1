"""Small sites that bring their own network."""

import tomli_w

from fogtrail.site_file import load_site
from provisioning.bundles.provision import ProvisionOptions, provision


def write_site(folder, network=None, hub=None, **changes):
    """Three access points in a row, under a mast. `changes` has more keys for a node, or a new one, by its id."""
    nodes = {
        name: {"level": 1, "lon": 144.96 + index * 0.001}
        for index, name in enumerate(("gate", "pond", "kiosk"))
    }
    nodes["mast"] = {"level": 2, "lon": 144.961}
    for name, keys in changes.items():
        nodes[name] = keys and {"level": 1, "lon": 144.965, **nodes.get(name, {}), **keys}
    settings = {
        key: value for key, value in {"country": "AU", **(network or {})}.items() if value is not None
    }
    data = {"name": "park", "apps": ["steps"], "network": settings, "hub": hub or {}}
    listed = [{"id": name, "lat": -37.8, **keys} for name, keys in nodes.items() if keys]
    text = tomli_w.dumps(data) + "".join(f"\n[[nodes]]\n{tomli_w.dumps(node)}" for node in listed)
    (folder / "site.toml").write_text(text, "utf-8")
    return folder / "site.toml"


def site(folder, network=None, hub=None, **changes):
    return load_site(write_site(folder, network, hub, **changes))


def provisioned(folder, network=None, hub=None, **changes):
    """Into `folder`/fleet, which may be there already. With no wheel or installer, which take time."""
    options = ProvisionOptions(installable=changes.pop("installable", False), rekey=changes.pop("rekey", ()))
    return provision(site(folder, network, hub, **changes), folder / "fleet", options).fleet
