"""The built-in proxy in front of real servers."""

from concurrent.futures import ThreadPoolExecutor

from harness import Process, free_port, http


def test_no_write_is_lost_when_an_http2_app_retires_its_connections(serve, own, tls, tmp_path):
    port = free_port()
    (tmp_path / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid nginx.pid; error_log stderr;
        events {{}}
        http {{
            access_log off;
            keepalive_requests 3;
            server {{
                listen 127.0.0.1:{port} ssl http2;
                ssl_certificate {tls.certificate};
                ssl_certificate_key {tls.key};
                return 200 $server_protocol;
            }}
        }}""")
    own(Process(["nginx", "-p", tmp_path, "-c", "nginx.conf"], port, tmp_path))
    config = f"[[app]]\nname = 'a'\nupstream = 'https://127.0.0.1:{port}'\nupstream_ca = '{tls.ca}'\n"
    server = serve(config=config + "rule = [{ path = '/*', allow = 'anyone' }]")
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda _: http().post(server.url, data="x").text, range(100))
    assert set(answers) == {"HTTP/2.0"}
