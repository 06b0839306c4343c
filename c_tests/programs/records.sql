CREATE TABLE records (id INTEGER PRIMARY KEY, bucket INTEGER, body TEXT);
WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 150000)
INSERT INTO records SELECT n, n * 7919 % 1000, printf('%.*c%d', n % 300, 'x', n) FROM numbers;
PRAGMA threads = 2;
CREATE INDEX by_body ON records (body);
DELETE FROM records WHERE id % 3 = 0;
UPDATE records SET body = body || body WHERE id % 7 = 0;
VACUUM;
SELECT bucket, count(*), length(group_concat(body)) FROM records GROUP BY bucket;
PRAGMA integrity_check;
