"""django-cacheops. Its scripts build the keys that say which cached query depends on which row."""

import django
from django.conf import settings
from django.db import connection, models
from rounds import URL, repeat

settings.configure(
    INSTALLED_APPS=["cacheops", "__main__"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    CACHEOPS_REDIS=URL,
    CACHEOPS={"__main__.*": {"ops": "all", "timeout": 600}},
)
django.setup()

from cacheops import cached, cached_as  # noqa: E402 - it reads the settings


class Item(models.Model):
    shelf = models.IntegerField()
    price = models.IntegerField()


with connection.schema_editor() as editor:
    editor.create_model(Item)
items = [Item.objects.create(shelf=n % 2, price=0) for n in range(4)]
computed = []  # whatever was not found in the cache


def note_query(execute, sql, *rest):
    computed.append(sql)
    return execute(sql, *rest)


@cached_as(Item, lock=True)
def total():
    return sum(item.price for item in Item.objects.nocache())


@cached(timeout=600)
def square(number):
    computed.append(number)
    return number * number


def read(number):
    prices = [Item.objects.get(pk=item.pk).price for item in items]
    return prices, Item.objects.filter(shelf=1, price=number).count(), total(), square(number)


def work(number):
    for item in items:
        item.price = number
        item.save()
    expected = [number] * 4, 2, 4 * number, number * number
    assert read(number) == expected, "the cache is stale"
    computed.clear()
    with connection.execute_wrapper(note_query):
        assert read(number) == expected
    assert computed == [], "the cache has lost something"


repeat(work)
