"""Drives the Python clients; tests/integration/clients.rs runs it.

drive.py check CLIENT ADDRESS             use every feature of the client
drive.py fill CLIENT ADDRESS=WEIGHT...    shard key:0 to key:999 over the servers
"""

import sys
from functools import partial

import django.conf
import memcache
import pylibmc
import pymemcache
from django.core.cache import caches

ITEMS = {f"key:{n}": f"value {n}".encode() for n in range(100)}
LARGE = b"x" * 500_000


def check_basics(client):
    """What the three libraries spell alike."""
    assert client.set("k", b"b")
    client.append("k", b"c")
    client.prepend("k", b"a")
    client.add("k", b"ignored")
    assert client.get("k") == b"abc"
    client.replace("k", LARGE)
    assert client.get("k") == LARGE
    client.delete("k")
    assert client.get("k") is None

    assert not client.set_multi(ITEMS)
    assert client.get_multi([*ITEMS, "absent"]) == ITEMS

    client.set("counter", "100")
    assert client.incr("counter", 20) == 120
    assert client.decr("counter", 5) == 115

    # An expiry above 30 days is a Unix time, and this one is long past.
    assert client.touch("counter", 2_592_001)
    assert client.get("counter") is None

    client.flush_all()
    assert client.get_multi(list(ITEMS)) == {}


def check_pymemcache(address):
    client = pymemcache.Client(address)
    check_basics(client)
    client.set("k", b"one")
    _, cas = client.gets("k")
    assert client.cas("k", b"two", cas) is True
    assert client.cas("k", b"three", cas) is False
    assert client.cas("absent", b"three", cas) is None
    assert client.stats()[b"get_hits"] > 0
    assert client.version().startswith(b"1.6.")


def check_python_memcached(address):
    check_basics(memcache.Client([address]))
    client = memcache.Client([address], cache_cas=True)
    client.set("k", {"pickled": 1})
    assert client.gets("k") == {"pickled": 1}
    assert client.cas("k", "two")
    assert not client.cas("k", "three")
    [(_, stats)] = client.get_stats()
    assert stats["version"].startswith("1.6.")


def check_pylibmc(address, binary):
    check_basics(pylibmc.Client([address], binary=binary))
    client = pylibmc.Client([address], binary=binary, behaviors={"cas": True})
    client.set("k", {"pickled": 1})
    value, cas = client.gets("k")
    assert value == {"pickled": 1}
    assert client.cas("k", "two", cas)
    assert not client.cas("k", "three", cas)
    [(_, stats)] = client.get_stats()
    assert stats["version"].startswith(b"1.6.")


def check_django(address):
    backends = {"default": "PyMemcacheCache", "other": "PyLibMCCache"}
    django.conf.settings.configure(
        CACHES={
            alias: {"BACKEND": f"django.core.cache.backends.memcached.{name}", "LOCATION": address}
            for alias, name in backends.items()
        }
    )
    for cache in caches.all():
        assert cache.get_or_set("user", {"name": "example"}) == {"name": "example"}
        assert not cache.add("user", "ignored")
        assert cache.touch("user", 1000)
        assert cache.delete("user")
        cache.set("counter", 100)
        assert (cache.incr("counter", 20), cache.decr("counter", 5)) == (120, 115)
        assert cache.set_many(ITEMS) == []
        assert cache.get_many([*ITEMS, "absent"]) == ITEMS
        cache.clear()
        assert cache.get_many(ITEMS) == {}


def fill(name, servers):
    if name == "pymemcache":
        addresses = [server.split("=")[0] for server in servers]
        client = pymemcache.HashClient(addresses, default_noreply=False)
    else:
        addresses = [server.replace("=", ":") for server in servers]
        client = pylibmc.Client(addresses, behaviors={"ketama_weighted": True})
    for n in range(1000):
        assert client.set(f"key:{n}", b"warm")


CHECKS = {
    "pymemcache": check_pymemcache,
    "python-memcached": check_python_memcached,
    "pylibmc-text": partial(check_pylibmc, binary=False),
    "pylibmc-binary": partial(check_pylibmc, binary=True),
    "django": check_django,
}

if __name__ == "__main__":
    action, name, *addresses = sys.argv[1:]
    if action == "fill":
        fill(name, addresses)
    else:
        CHECKS[name](*addresses)
