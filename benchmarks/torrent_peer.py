"""One libtorrent peer that talks only to those it is given.

Usage: torrent_peer.py TORRENT DIR HOST TUNING. It prints its address once it is ready, reads a line of
other peers' addresses, and prints `done` when it has everything.
"""

import sys
import time

import libtorrent as lt

torrent, folder, host, tuning = sys.argv[1:]
settings = {
    "listen_interfaces": f"{host}:0",
    "dht_bootstrap_nodes": "",
    "tick_interval": 20,  # ms; at the default it waits half a second before it starts
    "allow_multiple_connections_per_ip": True,
    **dict.fromkeys(["enable_dht", "enable_lsd", "enable_upnp", "enable_natpmp"], False),
}
if "fast" in tuning:
    settings = {**lt.high_performance_seed(), **settings}
if "tcp" in tuning:
    settings |= {"enable_outgoing_utp": False, "enable_incoming_utp": False, "min_reconnect_time": 1}
if "open" in tuning:
    settings |= {"unchoke_slots_limit": -1}
if "short" in tuning:
    settings |= {"request_queue_time": 1, "send_not_sent_low_watermark": 16384}
session = lt.session(settings)
params = lt.load_torrent_file(torrent)
params.save_path = folder
params.flags &= ~(lt.torrent_flags.paused | lt.torrent_flags.auto_managed)
handle = session.add_torrent(params)
while handle.status().state not in (lt.torrent_status.downloading, lt.torrent_status.seeding):
    time.sleep(0.02)
if "super" in tuning and handle.status().is_seeding:
    handle.set_flags(lt.torrent_flags.super_seeding)
print(f"ready {host}:{session.listen_port()}", flush=True)
for peer in sys.stdin.readline().split():
    address, port = peer.split(":")
    handle.connect_peer((address, int(port)))
while not handle.status().is_seeding:
    time.sleep(0.02)
print("done", flush=True)
sys.stdin.readline()
