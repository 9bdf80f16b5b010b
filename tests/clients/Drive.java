// Drives spymemcached; tests/integration/clients.rs runs it.
//
// Drive.java check text|binary ADDRESS      use every feature of the client
// Drive.java fill text ADDRESS=WEIGHT...    shard key:0 to key:999 over the servers

import java.util.*;
import net.spy.memcached.*;

public class Drive {
    static void same(Object actual, Object expected) {
        if (!Objects.equals(actual, expected)) {
            throw new AssertionError(actual + " is not " + expected);
        }
    }

    static void check(MemcachedClient client, boolean binary) throws Exception {
        same(client.set("k", 0, "one").get(), true);
        same(client.add("k", 0, "ignored").get(), false);
        long cas = client.gets("k").getCas();
        same(client.cas("k", cas, "b"), CASResponse.OK);
        same(client.cas("k", cas, "ignored"), CASResponse.EXISTS);
        same(client.append("k", "c").get() && client.prepend("k", "a").get(), true);
        same(client.get("k"), "abc");
        same(client.touch("k", 1000).get(), true);
        if (binary) {
            same(client.getAndTouch("k", 1000).getValue(), "abc");
        }
        same(client.replace("k", 0, List.of(1, 2)).get(), true);
        same(client.get("k"), List.of(1, 2));
        same(client.delete("k").get(), true);
        same(client.get("k"), null);

        Map<String, Object> items = new HashMap<>();
        for (int n = 0; n < 100; n++) {
            items.put("key:" + n, n);
            client.set("key:" + n, 0, n);
        }
        same(client.getBulk(items.keySet()), items);

        same(client.incr("counter", 1, 100), 100L);
        same(client.incr("counter", 20), 120L);
        same(client.decr("counter", 5), 115L);

        same(client.getStats().values().iterator().next().containsKey("get_hits"), true);
        same(client.getVersions().values().iterator().next().startsWith("1.6."), true);
        same(client.flush().get(), true);
        same(client.getBulk(items.keySet()), Map.of());
    }

    public static void main(String[] arguments) throws Exception {
        boolean fill = arguments[0].equals("fill"), binary = arguments[1].equals("binary");
        var servers = Arrays.stream(arguments).skip(2).map(server -> server.split("=")[0]).toList();
        ConnectionFactory factory = fill ? new KetamaConnectionFactory()
                : binary ? new BinaryConnectionFactory() : new DefaultConnectionFactory();
        var client = new MemcachedClient(factory, AddrUtil.getAddresses(servers));
        try {
            if (fill) {
                for (int n = 0; n < 1000; n++) {
                    same(client.set("key:" + n, 0, "warm").get(), true);
                }
            } else {
                check(client, binary);
            }
        } finally {
            client.shutdown();
        }
    }
}
