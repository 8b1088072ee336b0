"""The socket that `stepmeter serve` listens on."""

import socket

from stepmeter.web.server import listen


def test_a_reply_is_not_held_back_until_its_first_part_is_acknowledged():
    with listen("127.0.0.1", 0) as listener, socket.create_connection(listener.getsockname()):
        connection, _ = listener.accept()
        with connection:
            assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
