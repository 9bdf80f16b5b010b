#!/bin/sh
# Starts systemd in a container. Docker mounts the container's cgroup read-only: at the first of
# these paths under cgroup v1, and at the second under v2.
set -e
mount -o remount,bind,rw /sys/fs/cgroup/systemd || mount -o remount,bind,rw /sys/fs/cgroup
export container=docker
exec /lib/systemd/systemd --unit multi-user.target
