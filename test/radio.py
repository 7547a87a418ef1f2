"""Programs in network namespaces of their own, joined by a link that loses packets and can be cut.

Each namespace has a tap device, and a thread of this process carries Ethernet frames between those. That needs
neither root nor netem, which many kernels lack. No namespace has a way to the machine's own network.
"""

import fcntl
import os
import random
import select
import socket
import struct
import subprocess
import sys
import threading
from collections import Counter

_UNSHARE = ['unshare', '--map-root-user', '--net', '--mount']
_TUNSETIFF, _TAP_WITHOUT_PREFIX = 0x400454CA, 0x1002  # From linux/if_tun.h.
_LONGEST_FRAME = 2048


def _mac(host):
    return bytes([2, 0, 0, 0, 0, host])


def _enter(host):
    """Sets up the namespace that this process is in, and returns its tap device."""
    tap = os.open('/dev/net/tun', os.O_RDWR)
    fcntl.ioctl(tap, _TUNSETIFF, struct.pack('16sH22x', b'radio', _TAP_WITHOUT_PREFIX))
    for command in (
        'mount -t tmpfs tmpfs /dev/shm',  # Or DDS could go round the link, through shared memory.
        'ip link set lo up',
        f'ip link set radio address {_mac(host).hex(":")} up',
        f'ip address add 192.0.2.{host}/24 dev radio',
    ):
        subprocess.run(command.split(), check=True)
    return tap


def why_unavailable():
    """The reason that such namespaces cannot be made here, or ''."""
    try:
        trial = subprocess.run([*_UNSHARE, sys.executable, __file__, '1'], capture_output=True, text=True, timeout=60)
    except OSError as error:
        return str(error)
    return (trial.stderr.strip() or 'it failed').splitlines()[-1] if trial.returncode else ''


class Radio:
    """Hosts are numbered from 1. Set `loss` and `cut_off` at any time."""

    def __init__(self, run, folder):
        """`run` starts a program, as `Network.run` does."""
        self.loss, self.cut_off = 0.0, set()
        self.bytes_sent, self.frames = Counter(), Counter()  # By host, and by their fate while there is a loss.
        self._run, self._programs, self._taps, self._random = run, [], {}, random.Random(0)
        self._door = socket.socket(socket.AF_UNIX)  # Each host hands its tap device in here.
        self._door.bind(os.path.join(folder, 'radio'))
        self._door.listen()
        self._door.settimeout(60)
        self._running, self._thread = True, threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def join(self, *command):
        """Runs the command on a new host."""
        host, door = len(self._taps) + 1, self._door.getsockname()
        program = self._run(*_UNSHARE, sys.executable, __file__, host, door, *command, has_children=True)
        self._programs.append(program)
        with self._door.accept()[0] as visitor:
            self._taps = {**self._taps, socket.recv_fds(visitor, 1, 1)[1][0]: host}
        return program

    def close(self):
        """Kills all that runs on the hosts, so that their namespaces go too."""
        self._running = False
        self._thread.join()
        self._door.close()
        for program in self._programs:
            program.kill()
        for tap in self._taps:
            os.close(tap)

    def _carry(self):
        while self._running:
            for tap in select.select(self._taps, [], [], 0.05)[0]:
                try:
                    self._pass_on(self._taps[tap], os.read(tap, _LONGEST_FRAME))
                except OSError:  # A host has ended, and its device with it.
                    return

    def _pass_on(self, sender, frame):
        self.bytes_sent[sender] += len(frame)
        is_for_all = frame[0] & 1
        for tap, host in self._taps.items():
            if host != sender and (is_for_all or frame[:6] == _mac(host)) and not self.cut_off & {sender, host}:
                is_lost = self._random.random() < self.loss
                self.frames['lost' if is_lost else 'carried'] += bool(self.loss)
                if not is_lost:
                    os.write(tap, frame)


def _main(host, door=None, *command):
    tap = _enter(int(host))
    if door:
        with socket.socket(socket.AF_UNIX) as visitor:
            visitor.connect(door)
            socket.send_fds(visitor, [b'\0'], [tap])
        os.execvp(command[0], command)


if __name__ == '__main__':
    _main(*sys.argv[1:])
