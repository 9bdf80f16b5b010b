<?php
// Drives php-memcached; tests/integration/clients.rs runs it.
//
// drive.php check text|binary|sessions ADDRESS    use every feature of the client
// drive.php fill text ADDRESS=WEIGHT...           shard key:0 to key:999 over the servers

set_error_handler(fn ($level, $message) => throw new ErrorException($message));

function same(mixed $actual, mixed $expected): void
{
    if ($actual !== $expected) {
        throw new Exception(json_encode($actual) . ' is not ' . json_encode($expected));
    }
}

function check(Memcached $client): void
{
    same($client->set('k', ['serialized' => 1]), true);
    same($client->add('k', 'ignored'), false);
    $item = $client->get('k', null, Memcached::GET_EXTENDED);
    same($item['value'], ['serialized' => 1]);
    same($client->cas($item['cas'], 'k', 'two'), true);
    same($client->cas($item['cas'], 'k', 'three'), false);
    same($client->getResultCode(), Memcached::RES_DATA_EXISTS);
    same($client->replace('k', $large = random_bytes(500_000)), true);
    same($client->get('k') === $large, true);
    same($client->delete('k'), true);
    same($client->get('k'), false);
    same($client->getResultCode(), Memcached::RES_NOTFOUND);

    $keys = array_map(fn ($n) => "key:$n", range(0, 99));
    $items = array_combine($keys, $keys);
    same($client->setMulti($items), true);
    same($client->getMulti([...$keys, 'absent']), $items);

    same($client->set('counter', 100), true);
    same([$client->increment('counter', 20), $client->decrement('counter', 5)], [120, 115]);
    if ($client->getOption(Memcached::OPT_BINARY_PROTOCOL)) {
        same($client->increment('new counter', 1, 7, 1000), 7);
    }
    // An expiry above 30 days is a Unix time, and this one is long past.
    same($client->touch('counter', 2_592_001), true);
    same($client->get('counter'), false);

    same(current($client->getStats())['get_hits'] > 0, true);
    same(str_starts_with(current($client->getVersion()), '1.6.'), true);
    same($client->flush(), true);
    same($client->getMulti($keys), []);
}

// Sessions use the binary protocol and take a lock by default.
function checkSessions(string $address): void
{
    ini_set('session.save_handler', 'memcached');
    ini_set('session.save_path', $address);
    foreach (range(1, 3) as $visit) {
        foreach (range(1, 10) as $user) {
            session_id("user$user");
            same(session_start(), true);
            $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
            same($_SESSION['visits'], $visit);
            same(session_write_close(), true);
        }
    }
    session_start();
    same(session_destroy(), true);
    session_id('user10');
    session_start();
    same($_SESSION, []);
}

[, $action, $mode] = $argv;
if ($mode === 'sessions') {
    checkSessions($argv[3]);
    exit;
}
$client = new Memcached();
$client->setOption(Memcached::OPT_BINARY_PROTOCOL, $mode === 'binary');
if ($action === 'fill') {
    $client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
}
$client->addServers(array_map(fn ($server) => preg_split('/[:=]/', $server), array_slice($argv, 3)));
if ($action === 'fill') {
    foreach (range(0, 999) as $n) {
        same($client->set("key:$n", 'warm'), true);
    }
} else {
    check($client);
}
