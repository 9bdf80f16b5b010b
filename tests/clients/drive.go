// Drives gomemcache; tests/integration/clients.rs runs it.
//
//	drive.go check text ADDRESS    use every feature of the client
package main

import (
	"fmt"
	"os"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
)

func same[T any](actual, expected T) {
	if any(actual) != any(expected) {
		panic(fmt.Sprintf("%v is not %v", actual, expected))
	}
}

func must[T any](value T, err error) T {
	same(err, nil)
	return value
}

func main() {
	client := memcache.New(os.Args[3])
	// Only the time-out is not the default, which a busy test machine could reach.
	client.Timeout = 30 * time.Second

	same(client.Set(&memcache.Item{Key: "k", Value: []byte("one"), Flags: 7}), nil)
	same(client.Add(&memcache.Item{Key: "k"}), memcache.ErrNotStored)
	item := must(client.Get("k"))
	same(fmt.Sprintf("%s %d", item.Value, item.Flags), "one 7")
	same(client.CompareAndSwap(item), nil)
	same(client.CompareAndSwap(item), memcache.ErrCASConflict)
	same(client.Replace(&memcache.Item{Key: "k", Value: []byte("100")}), nil)
	same(must(client.Increment("k", 20)), 120)
	same(must(client.Decrement("k", 5)), 115)
	same(client.Touch("k", 1000), nil)
	same(client.Delete("k"), nil)
	same(client.Touch("k", 1000), memcache.ErrCacheMiss)

	keys := []string{"absent"}
	for n := 0; n < 100; n++ {
		key := fmt.Sprintf("key:%d", n)
		keys = append(keys, key)
		same(client.Set(&memcache.Item{Key: key, Value: []byte(key)}), nil)
	}
	items := must(client.GetMulti(keys))
	same(len(items), 100)
	for key, item := range items {
		same(string(item.Value), key)
	}
	same(client.FlushAll(), nil)
	same(len(must(client.GetMulti(keys))), 0)
}
