from core.protocol.resp import keyspace_totals, parse_info

REPORT = b"""# Stats\r
expired_keys:7\r
dbfilename:keys=9\r
# Keyspace\r
db3:keys=10,expires=4,avg_ttl=99,subexpiry=5\r
db1023:keys=2,expires=1,avg_ttl=0,keys_with_volatile_items=8\r
db20:keys=1,expires=0,avg_ttl=0\r
"""


def test_totals_count_only_the_keys_and_expires_of_databases():
    assert keyspace_totals(parse_info(REPORT)) == (13, 5, 1023)
    assert keyspace_totals({}) == (0, 0, 0)
