"""Java's default HttpClient, `curl --http2` and nginx with TLS, against a real server on loopback.

Needs java (17 or later), curl, openssl and nginx. It takes about two minutes, since one stream
stays silent for longer than nginx's default read timeout.
"""

import http.client
import json
import shutil
import socket
import ssl
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import openai
import psutil

from support.server import running_server, wait_until

SILENT_SECONDS = 70
CHAT = "/v1/chat/completions"
QUESTION = {
    "model": "demo",
    "messages": [{"role": "user", "content": "What is the capital of Japan?"}],
    "temperature": 0,
}
ANSWER = "The capital of Japan is Tokyo."

JAVA = """
import java.io.ByteArrayInputStream;
import java.net.URI;
import java.net.http.*;
import java.net.http.HttpRequest.BodyPublishers;

public class Ask {
    public static void main(String[] args) throws Exception {
        var client = HttpClient.newHttpClient();
        var sized = BodyPublishers.ofString(args[1]);
        var chunked = BodyPublishers.ofInputStream(
            () -> new ByteArrayInputStream(args[1].getBytes()));
        for (var body : java.util.List.of(sized, chunked, sized)) {
            var request = HttpRequest.newBuilder(URI.create(args[0])).POST(body).build();
            System.out.println(client.send(request, HttpResponse.BodyHandlers.ofString()).body());
        }
    }
}
"""

# Nothing here changes how nginx proxies. The paths only keep it out of the system's folders.
NGINX = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    server {
        listen 127.0.0.1:%(port)d ssl;
        ssl_certificate cert.pem;
        ssl_certificate_key key.pem;
        location / { proxy_pass %(upstream)s; }
    }
}
"""


def run(*command, folder=None):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


def check_answers(client, output, count):
    answers = [json.loads(line)["choices"][0]["message"]["content"] for line in output.splitlines()]
    assert answers == [ANSWER] * count, answers
    print(f"{client}: {count} right answers")


def check_java(url, folder):
    (folder / "Ask.java").write_text(JAVA)
    output = run("java", "Ask.java", url + CHAT, json.dumps(QUESTION), folder=folder)
    check_answers("Java, with sized and chunked bodies", output, 3)


def check_curl(url):
    curl = ("curl", "-sS", "--noproxy", "*", "--http2", "-w", "\n", "-d", json.dumps(QUESTION))
    for extra in ("Accept: */*", "Transfer-Encoding: chunked", "Expect: 100-continue"):
        output = run(*curl, "-H", extra, url + CHAT, url + CHAT)
        check_answers(f"curl --http2 with {extra}", output, 2)


@contextmanager
def running_nginx(upstream, folder):
    """Yields its port, and a TLS context that trusts it."""
    make_certificate = (
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -days 1 "
        "-subj /CN=127.0.0.1 -addext subjectAltName=IP:127.0.0.1"
    )
    run(*make_certificate.split(), folder=folder)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (folder / "nginx.conf").write_text(NGINX % {"port": port, "upstream": upstream})
    nginx = shutil.which("nginx") or "/usr/sbin/nginx"
    with subprocess.Popen([nginx, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            wait_until((folder / "nginx.pid").exists)
            yield port, ssl.create_default_context(cafile=folder / "cert.pem")
        finally:
            process.terminate()


def check_nginx(server, port, tls):
    def post(path, body):
        connection = http.client.HTTPSConnection("127.0.0.1", port, context=tls, timeout=120)
        connection.request("POST", path, json.dumps(body))
        return connection

    (engine,) = psutil.Process(server.process.pid).children()
    client = openai.OpenAI(
        base_url=f"https://127.0.0.1:{port}/v1",
        api_key="none",
        max_retries=0,
        http_client=openai.DefaultHttpxClient(verify=tls, trust_env=False),
    )
    engine.suspend()
    try:
        stream = client.chat.completions.create(**QUESTION, stream=True)
        unstreamed = post(CHAT, QUESTION)
        time.sleep(SILENT_SECONDS)
        # This shows that the timeout is in force.
        assert unstreamed.getresponse().status == 504
    finally:
        engine.resume()
    assert "".join(chunk.choices[0].delta.content or "" for chunk in stream) == ANSWER
    print(f"nginx: a stream survived {SILENT_SECONDS} s with no token; an unstreamed reply got 504")

    # All of this stream fits in nginx's buffers, so with buffering it would arrive at once.
    body = {"prompt": "Once", "max_tokens": 16, "ignore_eos": True, "stream": True}
    response = post("/v1/completions", body).getresponse()
    pieces = list(iter(response.read1, b""))
    assert pieces[-1].endswith(b"data: [DONE]\n\n") and len(pieces) > 4, pieces
    print(f"nginx: a stream of 16 tokens arrived in {len(pieces)} pieces")


def main():
    flags = ("--served-model-name", "demo", "--kv-cache-tokens", "2048")
    with tempfile.TemporaryDirectory() as name, running_server(*flags) as server:
        folder = Path(name)
        check_java(server.url, folder)
        check_curl(server.url)
        with running_nginx(server.url, folder) as (port, tls):
            check_nginx(server, port, tls)


if __name__ == "__main__":
    main()
