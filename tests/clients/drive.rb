# frozen_string_literal: true

# Drives Dalli; tests/integration/clients.rs runs it.
#
# drive.rb check binary ADDRESS             use every feature of the client
# drive.rb fill binary ADDRESS=WEIGHT...    shard key:0 to key:999 over the servers

require 'dalli'

def same(actual, expected)
  raise "#{actual.inspect[0, 200]} is not #{expected.inspect[0, 200]}" unless actual == expected
end

def check(client)
  cas = client.set('k', { marshalled: 1 })
  same client.add('k', 'ignored'), false
  same client.get_cas('k'), [{ marshalled: 1 }, cas]
  same client.set_cas('k', 'two', cas).positive?, true
  same client.set_cas('k', 'three', cas), false
  client.cas('k') { |value| "#{value}!" }
  same client.gat('k', 1000), 'two!'
  client.replace('k', large = Random.new(1).bytes(500_000))
  same client.get('k'), large
  same client.delete('k'), true
  same client.fetch('k') { 'computed' }, 'computed'

  client.set('raw', 'b', 0, raw: true)
  client.append('raw', 'c')
  client.prepend('raw', 'a')
  same client.get('raw'), 'abc'

  items = (0...100).to_h { |n| ["key #{n}", n] }
  client.multi { items.each { |key, value| client.set(key, value) } }
  same client.get_multi(items.keys + ['absent']), items

  same [client.incr('counter', 1, 0, 100), client.incr('counter', 20), client.decr('counter', 5)],
       [100, 120, 115]
  same [client.touch('counter', 1000), client.touch('absent', 1000)], [true, nil]

  same client.stats.values.first['get_hits'].to_i.positive?, true
  same client.version.values.first.start_with?('1.6.'), true
  client.flush
  same client.get_multi(items.keys), {}
end

action, _protocol, *servers = ARGV
# Only the time-out is not the default, which a busy test machine could reach.
client = Dalli::Client.new(servers.map { |server| server.tr('=', ':') }, socket_timeout: 30)
if action == 'fill'
  1000.times { |n| client.set("key:#{n}", 'warm', 0, raw: true) }
else
  check(client)
end
