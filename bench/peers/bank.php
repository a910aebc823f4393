<?php
// The bank for php-fpm, with no framework. BENCH_STORE names the class that keeps it, and BENCH_DATA where.

// A persistent connection, on which the statements are prepared once. It keeps PHP's sessions too.
class Postgres implements SessionHandlerInterface
{
    const STATEMENTS = [
        'balance' => 'SELECT balance FROM accounts WHERE id = $1',
        'add' => 'UPDATE accounts SET balance = balance + $2 WHERE id = $1 RETURNING balance',
        'transfer' => 'SELECT * FROM transfer($1, $2, $3)',
        'count' => 'UPDATE counter SET value = value + 1 WHERE id = 1 RETURNING value',
        'load' => 'SELECT data FROM sessions WHERE id = $1 FOR UPDATE',
        'save' => 'INSERT INTO sessions VALUES ($1, $2, now()) ON CONFLICT (id) DO UPDATE SET data = $2, used = now()',
    ];
    private $link;

    // PDO, because pg_pconnect spends a round trip on resetting the connection for each request.
    function __construct(string $where)
    {
        $this->link = new PDO("pgsql:$where", null, null, [PDO::ATTR_PERSISTENT => true]);
        // PDO's own statements end with the request. This attribute lasts, so it also marks a prepared connection.
        if (!$this->link->getAttribute(PDO::ATTR_EMULATE_PREPARES)) {
            foreach (self::STATEMENTS as $name => $sql) {
                $this->link->exec("PREPARE $name AS $sql");
            }
            $this->link->setAttribute(PDO::ATTR_EMULATE_PREPARES, true);
        }
    }

    function query(string $sql): array|false
    {
        return $this->link->query($sql)->fetch(PDO::FETCH_NUM);
    }

    function run(string $name, ...$values): array|false
    {
        $list = implode(',', array_map($this->link->quote(...), $values));
        return $this->query($values ? "EXECUTE $name($list)" : "EXECUTE $name");
    }

    function transfer(int $from, int $to, int $amount): array
    {
        $changes = [$from => -$amount, $to => $amount];
        ksort($changes); // or two transfers could deadlock
        $this->query('BEGIN');
        foreach ($changes as $id => $change) {
            $balances[$id] = ($this->run('add', $id, $change) ?: refuse(404))[0];
        }
        $this->query('COMMIT');
        return [$balances[$from], $balances[$to]];
    }

    // As with PHP's own handler, a session is locked from its reading to its writing.
    function read(string $id): string
    {
        $this->query('BEGIN');
        return $this->run('load', $id)[0] ?? '';
    }

    function write(string $id, string $data): bool
    {
        $this->run('save', $id, $data);
        $this->query('COMMIT');
        return true;
    }

    function open(string $path, string $name): bool { return true; }
    function close(): bool { return true; }
    function destroy(string $id): bool { return false; }
    function gc(int $lifetime): int|false { return false; }
}

// The same, with the transfer moved into the database.
class Procedure extends Postgres
{
    function transfer(int $from, int $to, int $amount): array
    {
        return $this->run('transfer', $from, $to, $amount);
    }
}

class Sqlite
{
    const STATEMENTS = [
        'balance' => 'SELECT balance FROM accounts WHERE id = ?',
        'add' => 'UPDATE accounts SET balance = balance + ?2 WHERE id = ?1 RETURNING balance',
        'count' => 'UPDATE counter SET value = value + 1 WHERE id = 1 RETURNING value',
    ];
    private $link;

    function __construct(private string $file)
    {
        $this->link = new PDO("sqlite:$file", null, null, [PDO::ATTR_PERSISTENT => true]);
    }

    function query(string $sql): array|false
    {
        return $this->link->query($sql)->fetch(PDO::FETCH_NUM);
    }

    function run(string $name, ...$values): array|false
    {
        return $name === 'count' ? $this->alone(fn() => $this->step($name)) : $this->step($name, ...$values);
    }

    function transfer(int $from, int $to, int $amount): array
    {
        return $this->alone(fn() => [($this->step('add', $from, -$amount) ?: refuse(404))[0],
                                     ($this->step('add', $to, $amount) ?: refuse(404))[0]]);
    }

    function create(int $accounts, int $balance): void
    {
        $this->link->exec("PRAGMA journal_mode = WAL;
            CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL CHECK (balance >= 0));
            CREATE TABLE counter (id INTEGER PRIMARY KEY, value INTEGER NOT NULL);
            INSERT INTO counter VALUES (1, 0);
            WITH RECURSIVE ids(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < $accounts)
            INSERT INTO accounts SELECT id, $balance FROM ids");
    }

    private function step(string $name, ...$values): array|false
    {
        $statement = $this->link->prepare(self::STATEMENTS[$name]);
        $statement->execute($values);
        return $statement->fetchAll(PDO::FETCH_NUM)[0] ?? false;
    }

    // Writers queue on a file lock. SQLite's own waiting sleeps and retries, which starves some for seconds.
    private function alone(callable $work): array
    {
        $turn = fopen("$this->file.turn", 'c');
        flock($turn, LOCK_EX);
        $this->link->exec('PRAGMA synchronous = FULL');
        $this->link->beginTransaction();
        $result = $work();
        $this->link->commit();
        return $result;
    }
}

function refuse(int $status): never
{
    http_response_code($status);
    exit;
}

function account(int $id, $balance): array
{
    return ['id' => $id, 'balance' => (int)$balance];
}

function answer($store, string $route): array
{
    if (str_starts_with($route, 'GET /accounts/')) {
        $id = (int)substr($route, strlen('GET /accounts/'));
        return account($id, ($store->run('balance', $id) ?: refuse(404))[0]);
    }
    switch ($route) {
    case 'POST /transfer':
        [$from, $to, $amount] = [(int)$_POST['from'], (int)$_POST['to'], (int)$_POST['amount']];
        if ($amount <= 0 || $from === $to) {
            refuse(422);
        }
        [$remaining, $reached] = $store->transfer($from, $to, $amount);
        return ['from' => account($from, $remaining), 'to' => account($to, $reached)];
    case 'POST /counter':
        return ['value' => (int)$store->run('count')[0]];
    case 'POST /visits':
        session_set_save_handler($store, false);
        session_start();
        $visits = $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
        session_write_close();
        return ['value' => $visits];
    case 'GET /counter':
        return ['value' => (int)$store->query('SELECT value FROM counter')[0]];
    case 'GET /total':
        [$count, $sum] = $store->query('SELECT count(*), sum(balance) FROM accounts');
        return ['accounts' => (int)$count, 'total' => (int)$sum];
    case 'POST /accounts':
        $store->create((int)$_POST['count'], (int)$_POST['balance']);
        return [];
    }
    refuse(404);
}

$store = new $_SERVER['BENCH_STORE']($_SERVER['BENCH_DATA']);
$body = json_encode(answer($store, "$_SERVER[REQUEST_METHOD] $_SERVER[REQUEST_URI]"));
header('Content-Type: application/json');
header('Content-Length: ' . strlen($body));
echo $body;
