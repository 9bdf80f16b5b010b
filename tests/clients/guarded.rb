# frozen_string_literal: true

# Logs in with Dalli, by SASL over TLS; tests/integration/security/real_clients.rs runs it.
#
# guarded.rb dalli PORT USER PASSWORD CA

require 'dalli'
require 'openssl'

_name, port, username, password, ca_file = ARGV
ssl_context = OpenSSL::SSL::SSLContext.new
ssl_context.set_params(ca_file: ca_file, verify_hostname: false)
client = Dalli::Client.new("127.0.0.1:#{port}", { username:, password:, ssl_context:, socket_timeout: 30 })
value = 'x' * 500_000
client.set('k', value, 0, compress: false)
raise 'the value differs' unless client.get('k') == value
