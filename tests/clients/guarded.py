"""Logs in with the Python clients; tests/integration/security/real_clients.rs runs it.

guarded.py pymemcache|pylibmc PORT USER PASSWORD CA

pymemcache uses TLS and the text login. pylibmc, which has no TLS, uses SASL.
"""

import ssl
import sys

import pylibmc
import pymemcache

name, port, user, password, ca = sys.argv[1:]
if name == "pymemcache":
    context = ssl.create_default_context(cafile=ca)
    client = pymemcache.Client(("127.0.0.1", int(port)), tls_context=context, default_noreply=False)
    client.set("login", f"{user} {password}")
else:
    client = pylibmc.Client([f"127.0.0.1:{port}"], binary=True, username=user, password=password)
value = b"x" * 500_000
client.set("k", value)
assert client.get("k") == value
