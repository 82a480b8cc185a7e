"""publish.py FILE SECRET ACCOUNT: keep the key `ticket` of a Kubernetes Secret equal to FILE's ticket.

ACCOUNT is the folder with the service account's `token`, `ca.crt` and `namespace`.
"""

import base64
import http.client
import json
import os
import signal
import ssl
import sys
import time
from contextlib import closing
from pathlib import Path

from follow import POLL_SECONDS, ticket_in

RETRY_SECONDS = 2.0


def patch(secret: str, ticket: bytes, account: Path) -> None:
    # Read each time, because the kubelet replaces the token.
    namespace, token = ((account / name).read_text().strip() for name in ("namespace", "token"))
    host, port = os.environ["KUBERNETES_SERVICE_HOST"], int(os.environ["KUBERNETES_SERVICE_PORT"])
    context = ssl.create_default_context(cafile=account / "ca.crt")
    with closing(http.client.HTTPSConnection(host, port, timeout=10, context=context)) as server:
        server.request(
            "PATCH",
            f"/api/v1/namespaces/{namespace}/secrets/{secret}",
            json.dumps({"data": {"ticket": base64.b64encode(ticket).decode()}}),
            {"Authorization": f"Bearer {token}", "Content-Type": "application/merge-patch+json"},
        )
        if (answer := server.getresponse()).status != http.client.OK:
            raise OSError(f"the API server answered {answer.status} {answer.reason}")


def publish(path: Path, secret: str, account: Path) -> None:
    published = b""
    while True:
        if (ticket := ticket_in(path)) not in (published, b""):
            try:
                patch(secret, ticket, account)
            except (OSError, http.client.HTTPException) as error:
                print(f"cannot update the Secret {secret}: {error}", file=sys.stderr)
                time.sleep(RETRY_SECONDS)
            else:
                published = ticket
                print(f"the Secret {secret} has the new ticket", file=sys.stderr)
        time.sleep(POLL_SECONDS)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    publish(Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3]))
