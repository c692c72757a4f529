"""An answer over HTTP/2 that comes before the request's body."""

import socket
import ssl

import h2.connection
import h2.events


def test_a_refused_upload_is_reset_only_once_it_is_large(serve, echo, tls):
    config = f"upstream = '{echo}'\nlimits.request_seconds = 600\n"
    server = serve(config=f"{config}[tls]\ncertificate = '{tls.certificate}'\nkey = '{tls.key}'", ca=tls.ca)
    context = ssl.create_default_context(cafile=tls.ca)
    context.set_alpn_protocols(["h2"])
    client = h2.connection.H2Connection()
    events = []

    def seen(kind):
        return [event for event in events if isinstance(event, kind)]

    def round_trip(wire):
        pings = len(seen(h2.events.PingAckReceived))
        client.ping(bytes(8))
        while len(seen(h2.events.PingAckReceived)) == pings:
            wire.sendall(client.data_to_send())
            data = wire.recv(1 << 16)
            assert data, "the connection was closed"
            events.extend(client.receive_data(data))

    with context.wrap_socket(socket.create_connection(("127.0.0.1", server.port)), server_hostname="localhost") as wire:
        wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        client.initiate_connection()
        client.send_headers(1, [(":method", "POST"), (":scheme", "https"), (":authority", "nas.lan"), (":path", "/")])
        while not seen(h2.events.StreamEnded):
            round_trip(wire)
        assert (b":status", b"401") in seen(h2.events.ResponseReceived)[0].headers

        sent = 0
        while not seen(h2.events.StreamReset):
            assert sent < 16 << 20
            if size := min(client.local_flow_control_window(1), client.max_outbound_frame_size):
                client.send_data(1, bytes(size))
                sent += size
            round_trip(wire)
        assert sent > 4 << 20
