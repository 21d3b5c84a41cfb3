# shellcheck shell=bash
# Functions that count, in a VM, the requests to flush a virtio-pmem device. The driver sends one to
# the host for each call of async_pmem_flush, whichever filesystem asks and for whichever device.

# Prints the number of host flushes since the first call in this boot, which adds the probe.
host_flushes() {
    local tracing=/sys/kernel/tracing
    [ -e $tracing/kprobe_events ] || mount -t tracefs none $tracing
    if [ ! -e $tracing/events/kprobes/host_flush ]; then
        echo 'p:host_flush async_pmem_flush' >> $tracing/kprobe_events
        echo 1 > $tracing/events/kprobes/host_flush/enable
    fi
    awk '$1 == "host_flush" { print $2 }' $tracing/kprobe_profile
}

# host_flushes_of COMMAND [ARG]...: runs the command, and prints the number of host flushes while it
# ran. The command's own output goes to the standard error.
host_flushes_of() {
    local before after
    before=$(host_flushes)
    "$@" >&2
    after=$(host_flushes)
    echo $((after - before))
}
