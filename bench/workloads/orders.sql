-- Fills, indexes, joins and rewrites tables of an in-memory database.
CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT, city TEXT);
CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, item TEXT, details TEXT);

INSERT INTO customers
SELECT value, printf('customer-%d', value * 7919 % 100003), 'city-' || value % 311
FROM generate_series(1, 10000);

INSERT INTO orders
SELECT value, 1 + value * 31 % 10000, 'item-' || (value * 17 % 5003),
       json_object('count', value % 9, 'note', printf('%.*c', value % 200, 'x'))
FROM generate_series(1, 100000);

CREATE INDEX orders_by_item ON orders (item);

SELECT sum(length(items)) FROM (
    SELECT group_concat(upper(item) || ':' || name) AS items
    FROM orders JOIN customers ON customers.id = customer
    GROUP BY city
);

UPDATE orders SET details = json_set(details, '$.item', replace(item, '-', ' no. '))
WHERE id % 2 = 0;
DELETE FROM orders WHERE id % 3 = 0;
SELECT count(DISTINCT json_extract(details, '$.note') || item) FROM orders;
