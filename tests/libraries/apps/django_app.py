"""Django's own Redis cache."""

from django.conf import settings
from django.core.cache import cache
from rounds import URL, repeat

settings.configure(
    CACHES={"default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": URL}}
)
cache.set("rounds", 0)


def work(number):
    pages = {f"page:{n}": {"round": number} for n in range(20)}
    cache.set_many(pages)
    assert cache.get_many(pages) == pages
    assert cache.incr("rounds") == number
    assert not cache.add("page:1", "other")
    assert cache.touch("page:1", 100)
    cache.delete_many(pages)
    assert cache.get_or_set("page:2", "fresh") == "fresh"


repeat(work)
