# shellcheck shell=bash
# Boots the Debian in $debian with the QEMU of $vm, runs /root/$script.sh there, and prints the
# console. The file `pmem` is a region of $mib MiB, of $memory MiB in all. $root has the kernel's
# arguments for the root, and $devices has more arguments for QEMU.
# shellcheck disable=SC2154 # The test sets the variables.
# shellcheck disable=SC2086 # The arguments in $devices are meant to be split into words.

timeout 1800 "${vm}/enter" "$(readlink "${vm}/root")" "$PWD" "${debian}" -- env -C "$PWD" qemu-system-x86_64 \
    -nodefaults -no-reboot -display none -serial stdio -accel tcg -cpu max,erms=off,fsrm=off,la57=off \
    -machine q35,max-ram-below-4g=2G,nvdimm=on -m ${memory}M,slots=4,maxmem=32G \
    -object memory-backend-ram,id=ram,size=2G -numa node,memdev=ram \
    -object memory-backend-file,id=pmem,size=${mib}M,share=on,mem-path=pmem -numa node,memdev=pmem ${devices} \
    -kernel "${debian}/vmlinuz" -initrd "${debian}/initrd.img" -append "console=ttyS0 quiet panic=-1 panic_on_warn=1 \
    nokaslr numa=off mitigations=off memmap=${mib}M!4G ${root} systemd.default_device_timeout_sec=600 \
    systemd.run=/root/${script}.sh systemd.run_success_action=poweroff systemd.run_failure_action=poweroff" || true
