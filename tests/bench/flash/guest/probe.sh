# shellcheck shell=bash
# Prints the histogram of nandsim's actions. The first run adds the probe, whose folder in tracefs
# is $event.
# shellcheck disable=SC2154 # The test sets the variables.

[ -e "$event" ] || {
    mount -t tracefs none /sys/kernel/tracing
    echo 'p:nand ns_do_state_action act=action:u32 cmd=ns->regs.command:u32' > /sys/kernel/tracing/kprobe_events
    echo hist:keys=act,cmd > "$event"/trigger
}
cat "$event"/hist
