import socket
import subprocess

import pytest

from tests.dispatcher.certificates import Authority
from tests.support.processes import free_port, wait_for


@pytest.fixture(scope="module")
def authority(module_lab):
    return Authority(module_lab.folder)


class ForwardProxy:
    """tinyproxy, with a password."""

    def __init__(self, program, folder):
        self.port, self._log = free_port(), folder / "proxy.log"
        self.url = f"http://gateway:proxy-password@127.0.0.1:{self.port}"
        config = folder / "proxy.conf"
        config.write_text(f"Port {self.port}\nListen 127.0.0.1\nLogLevel Connect\nBasicAuth gateway proxy-password\n")
        with self._log.open("ab") as log:
            self.process = subprocess.Popen([program, "-d", "-c", config], stdout=log, stderr=log)

    def listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def tunnels_to(self, server):
        return self._log.read_text().count(f"CONNECT {server.url.removeprefix('https://')} ")


@pytest.fixture(scope="module")
def proxy(module_lab, need):
    proxy = ForwardProxy(need("tinyproxy"), module_lab.folder)
    module_lab.stack.callback(proxy.process.wait)
    module_lab.stack.callback(proxy.process.kill)
    wait_for(proxy.listens)
    return proxy
