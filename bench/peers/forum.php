<?php
// bench/forum.lua for php-fpm with PostgreSQL, with no framework. BENCH_DATA says where the database is.
// Each request is one prepared statement, except a load.

const POST = 'SELECT posts.*, name, users.posts FROM posts JOIN users ON users.id = author';
const STATEMENTS = [
    'by_id' => POST . ' WHERE posts.id = $1',
    'by_slug' => POST . ' WHERE slug = $1',
    'by_tag' => 'SELECT posts.id, title, name AS author FROM posts JOIN users ON users.id = author
                 WHERE tag = $1 ORDER BY posts.id DESC LIMIT 20',
    'one_user' => 'SELECT * FROM users WHERE id = $1',
    'sum' => 'SELECT count(*) AS posts, sum(votes) AS votes FROM posts',
    'add' => 'WITH next AS (UPDATE last_id SET id = id + 1 RETURNING id),
                   counted AS (UPDATE users SET posts = posts + 1 FROM next WHERE users.id = $5)
              INSERT INTO posts SELECT id, $1, $2, $3, $4, $5, $6, id % 100 FROM next RETURNING id',
];

// A persistent connection, on which the statements are prepared once, as in bank.php.
function connect(): PDO
{
    $link = new PDO("pgsql:$_SERVER[BENCH_DATA]", null, null, [PDO::ATTR_PERSISTENT => true]);
    if (!$link->getAttribute(PDO::ATTR_EMULATE_PREPARES)) {
        $link->exec('SET plan_cache_mode = force_generic_plan');
        foreach (STATEMENTS as $name => $sql) {
            $link->exec("PREPARE $name AS $sql");
        }
        $link->setAttribute(PDO::ATTR_EMULATE_PREPARES, true);
    }
    return $link;
}

function quote_all(PDO $link, array $values): string
{
    return implode(',', array_map($link->quote(...), $values));
}

function run(PDO $link, string $name, ...$values): array
{
    $sql = $values ? "EXECUTE $name(" . quote_all($link, $values) . ')' : "EXECUTE $name";
    return $link->query($sql)->fetchAll(PDO::FETCH_ASSOC) ?: refuse(404);
}

function refuse(int $status): never
{
    http_response_code($status);
    exit;
}

function post(array $row): array
{
    $row['author'] = ['id' => $row['author'], 'name' => $row['name'], 'posts' => $row['posts']];
    unset($row['name'], $row['posts']);
    return $row;
}

function load(PDO $link, int $count): array
{
    $text = str_repeat('The quick brown fox jumps over the lazy dog. ', 10);
    $link->beginTransaction();
    $last = $link->query("UPDATE last_id SET id = id + $count RETURNING id")->fetchColumn();
    for ($id = $last - $count + 1; $id <= $last; $id++) {
        [$subject, $user, $tag] = [$id * 48271 % 1000003, $id * 7919 % 1000003 % 5000 + 1, $id % 50];
        $rows[] = quote_all($link, [$id, "On subject $subject, by user $user in tag$tag", "subject-$subject-$id",
                                    substr($text, $id % 45, 360), "tag$tag", $user, time(), $id % 100]);
    }
    $link->exec('WITH added AS (INSERT INTO posts VALUES (' . implode('),(', $rows) . ') RETURNING author)
                 UPDATE users SET posts = posts + n FROM (SELECT author, count(*) AS n FROM added GROUP BY author) counts
                 WHERE id = author');
    $link->commit();
    return ['id' => $last];
}

$link = connect();
[, $route, $rest] = explode('/', $_SERVER['REQUEST_URI'], 3) + [2 => ''];
$body = json_encode(match ("$_SERVER[REQUEST_METHOD] /$route") {
    'GET /posts' => post(run($link, 'by_id', $rest)[0]),
    'GET /slugs' => post(run($link, 'by_slug', $rest)[0]),
    'GET /users' => run($link, 'one_user', $rest)[0],
    'GET /tags' => run($link, 'by_tag', $rest),
    'GET /sum' => run($link, 'sum')[0],
    'POST /posts' => run($link, 'add', $_POST['title'], $_POST['slug'], $_POST['body'], $_POST['tag'], $_POST['author'],
                         time())[0],
    'POST /load' => load($link, (int)$_POST['count']),
    default => refuse(404),
});
header('Content-Type: application/json');
header('Content-Length: ' . strlen($body));
echo $body;
