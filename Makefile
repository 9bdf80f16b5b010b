# Each target gets what it needs. Servers and linters go into target/tools, never into the system.
TOOLS := $(CURDIR)/target/tools
BUILD := $(or $(CARGO_TARGET_DIR),target)
# Most black-box tests wait for a time-out or a probe, so more of them than CPUs can run at once.
TEST_THREADS ?= 6
export PATH := $(PATH):$(TOOLS)/bin

.PHONY: help
help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-14s %s\n", $$1, $$2 }' Makefile

.PHONY: run
run: rust memcached ## Start the proxy and three servers on loopback
	cargo build --locked
	@scripts/demo "$(BUILD)/debug/mcring"

.PHONY: dist
dist: rust python ## Build a release archive and a .deb, with a static binary, into target/dist (MAINTAINER)
	scripts/dist "$(BUILD)/dist"

.PHONY: test
test: rust test-tools ## Run the unit and black-box tests
	cargo test --locked -- --test-threads=$(TEST_THREADS)

# The tests that run again on each release, and on a pool that mixes them.
ON_EACH_RELEASE := differential:: old_values:: handover:: one_path:: keyless:: versions:: agents:: dns::identity:: \
  fleet::outages::proxy_that_starts fleet::losses::flush_that fleet::roll_outs::counters fleet::roll_outs::copy_of \
  replicas::commands:: replicas::refills::rolling_restart replicas::races::no_refill_brings \
  hot_keys::absorbing:: hot_keys::old_values::nothing_outlives routes::edits::stripped routes::mirror::same_share routes::spare::hints

.PHONY: test-versions
test-versions: rust memcached releases ## Test on memcached 1.6.9, on the newest, and on a mixed pool
	@scripts/get-tools nutcracker:nutcracker dnsmasq:dnsmasq-base
	cargo test --locked --test integration -- --test-threads=$(TEST_THREADS) --ignored versions::
	for release in oldest newest mixed; do \
	  MEMCACHED=$$release cargo test --locked --test integration -- \
	    --test-threads=$(TEST_THREADS) $(ON_EACH_RELEASE) || exit; \
	done

.PHONY: test-clients
test-clients: rust client-libraries ## Install real client libraries and drive each through the proxy
	cargo test --locked --test integration clients:: -- --ignored

.PHONY: test-resolver
test-resolver: rust memcached ## Test /etc/hosts and search domains, in a mount namespace
	@scripts/get-tools dnsmasq:dnsmasq-base
	cargo test --locked --test integration dns:: -- --ignored

# TEST_ID marks what Docker makes for the tests of this checkout, so that it alone is removed.
test-image test-docker clean-images: export TEST_ID := $(firstword $(shell pwd -P | cksum))
test-image test-docker: export CARGO_PROFILE ?= quick

# Builds what test-docker needs ahead of time, and leaves it for test-docker to use and remove.
.PHONY: test-image
test-image: rust
	images=$$(scripts/base-images) && env $$images docker build --quiet --force-rm \
	  --build-arg RUST_IMAGE --build-arg CARGO_PROFILE --build-arg TEST_ID \
	  --label mcring-test=$$TEST_ID --tag mcring-test:$$TEST_ID .

.PHONY: test-docker
test-docker: rust python ## Test the image, docker-compose.yml and the packages in containers (CARGO_PROFILE, KEEP_IMAGES, ONLY)
	trap '$(if $(KEEP_IMAGES),,scripts/remove-test-images $$TEST_ID)' EXIT; trap 'exit 130' HUP INT TERM; \
	images=$$(scripts/base-images) && \
	  env $$images cargo test --locked --test integration docker::$(ONLY) -- --ignored --test-threads=4

.PHONY: clean-images
clean-images: ## Remove the images that test-docker has kept
	scripts/remove-test-images $$TEST_ID

.PHONY: test-manifests
test-manifests: rust manifest-tools ## Check the systemd unit, the Kubernetes manifests and the Helm chart
	cargo test --locked --no-run
	PYTHONPATH="$(TOOLS)/kubernetes" scripts/check-manifests "$(BUILD)/debug/mcring"
	PYTHONPATH="$(TOOLS)/kubernetes" scripts/check-chart "$(BUILD)/debug/mcring"

.PHONY: test-package
test-package: rust memcached ## Install with cargo from the last commit and from the packaged crate, and run each
	cargo test --locked --test integration package::cargo_install:: -- --ignored --test-threads=1

.PHONY: test-dashboard
test-dashboard: rust prometheus ## Run each query of the Grafana dashboard on a Prometheus that scrapes a fleet
	cargo test --locked --test integration package::dashboard:: -- --ignored

.PHONY: test-admin
test-admin: rust prometheus chromium ## Check metrics and alerts with promtool, and the status page in Chromium
	cargo test --locked --test integration admin:: -- --ignored

.PHONY: simulate
simulate: export SCHEDULES ?= 1000
simulate: rust ## Simulate thousands of fault schedules, and 5,000 proxies, in an optimised build (SCHEDULES, FIRST_SEED, COPIES)
	cargo test --locked --release --lib simulation -- --include-ignored --nocapture

.PHONY: soak
soak: rust memcached ## Run the chaos test for ten minutes (SOAK_SECONDS, SEED, COPIES)
	cargo test --locked --test integration chaos::soak -- --ignored --nocapture

.PHONY: bench
bench: rust memcached target/tools/newest/memcached ## Race the proxy against twemproxy and memcached's own, on the newest memcached (ARGS; try ARGS=--help)
	@scripts/get-tools nutcracker:nutcracker
	scripts/bench $(ARGS)

.PHONY: optimised
optimised: rust memcached target/tools/newest/memcached ## Build a faster binary, guided by a profile of the benchmark
	@scripts/get-tools nutcracker:nutcracker
	scripts/optimise

.PHONY: fuzz
fuzz: rust ## Fuzz each parser for five minutes (FUZZ_SECONDS, FUZZ_TARGETS)
	@command -v c++ >/dev/null || scripts/install-packages g++
	@command -v cargo-fuzz >/dev/null || cargo install --locked --root "$(TOOLS)" cargo-fuzz@0.13.2
	scripts/fuzz $(or $(FUZZ_SECONDS),300) $(FUZZ_TARGETS)

.PHONY: lint
lint: rust target/tools/bin/ruff ## Check the format and lints of all source
	@scripts/get-tools shellcheck:shellcheck
	scripts/lint

.PHONY: rust
rust:
	@command -v cargo >/dev/null || { \
	  echo "Rust is not installed (no cargo on the PATH). Get 1.95 or later from https://rustup.rs" >&2; \
	  exit 1; }
	@command -v cc >/dev/null || scripts/install-packages gcc libc6-dev

.PHONY: memcached
memcached:
	@scripts/get-tools memcached:memcached

# All that the tests need, for whoever would sooner get it while something else is being built.
.PHONY: all-tools
all-tools: test-tools releases client-libraries prometheus chromium manifest-tools

.PHONY: test-tools
test-tools: memcached
	@scripts/get-tools memccapable:libmemcached-tools nutcracker:nutcracker dnsmasq:dnsmasq-base

.PHONY: client-libraries
client-libraries: memcached
	@scripts/get-tools memcstat:libmemcached-tools memcping:libmemcached-tools
	@scripts/install-packages python3-pymemcache python3-memcache python3-pylibmc python3-django \
	  libsasl2-modules \
	  php-cli php-memcached ruby ruby-dalli default-jdk-headless libspymemcached-java \
	  golang-go golang-github-bradfitz-gomemcache-dev

.PHONY: prometheus
prometheus: memcached
	@scripts/get-tools prometheus:prometheus promtool:prometheus

.PHONY: chromium
chromium:
	@command -v chromium-headless-shell >/dev/null || scripts/install-packages chromium-headless-shell

.PHONY: manifest-tools
manifest-tools: target/tools/kubernetes
	@scripts/install-packages systemd
	@scripts/get-helm

.PHONY: releases
releases: target/tools/oldest/memcached target/tools/newest/memcached

target/tools/oldest/memcached: SUITE := bullseye
target/tools/newest/memcached: SUITE := sid
target/tools/%/memcached:
	scripts/debian-memcached $(SUITE) $(@D)
	mkdir -p "$(TOOLS)/bin" && ln -sf ../$*/memcached "$(TOOLS)/bin/memcached-$*"

.PHONY: python
python:
	@command -v python3 >/dev/null || scripts/install-packages python3

.PHONY: pip
pip:
	@python3 -m pip --version >/dev/null 2>&1 || scripts/install-packages python3-pip

target/tools/kubernetes: | pip
	python3 -m pip install --quiet --target $@ kubernetes-validate==1.37.0

target/tools/bin/ruff: | pip
	python3 -m pip install --quiet --target "$(TOOLS)/ruff" ruff==0.17.8
	mkdir -p $(@D) && ln -sf ../ruff/bin/ruff $@
