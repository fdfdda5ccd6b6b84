"""Reading the replies of a RESP3 client that may get invalidations at any time."""

from tests.support.resp import OK, decode

ALL = b">2\r\n$10\r\ninvalidate\r\n_\r\n"


def invalidation(*keys):
    names = b"".join(b"$%d\r\n%b\r\n" % (len(key), key.encode()) for key in keys)
    return b">2\r\n$10\r\ninvalidate\r\n*%d\r\n%b" % (len(keys), names)


def tracking(service, *options, protocol=3):
    client = service.connect(protocol)
    assert client.call("CLIENT", "TRACKING", "ON", *options) == OK
    return client


def reply_to(client, *words):
    """The reply, without the invalidations before it."""
    frame = client.call(*words)
    while frame.startswith(b">"):
        frame = client.read()
    return frame


def read_until(client, wanted):
    while client.read() != wanted:
        pass


class CachingClient:
    """Keeps each value that it reads until it is told otherwise."""

    def __init__(self, client):
        self.cache = {}
        self._client = client

    def get(self, key):
        self._call("PING")
        if key not in self.cache:
            value = self._call("GET", key)
            self.cache[key] = value
        return self.cache[key]

    def _call(self, *words):
        frame = self._client.call(*words)
        while frame.startswith(b">"):
            keys = decode(frame)[1]
            for key in list(self.cache) if keys is None else map(bytes.decode, keys):
                self.cache.pop(key, None)
            frame = self._client.read()
        return decode(frame)
