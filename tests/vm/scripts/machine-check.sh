# shellcheck shell=bash
# Poisons pages of mapped files, and prints the outcome of each kind of access. It starts in the
# mounted /mnt. `poison(area, offset)` raises a machine check on that page of a mapping, and waits
# until the kernel has handled it. No firmware lists a sector for the page.

modprobe mce-inject; echo 1 > /sys/devices/system/machinecheck/machinecheck0/check_interval
python3 - <<'END'
import ctypes, errno, mmap, os, signal, struct, subprocess, time
signal.signal(signal.SIGBUS, signal.SIG_IGN)
libc = ctypes.CDLL(None, use_errno=True)
def poison(area, offset):
    handled = lambda: subprocess.check_output("dmesg").count(b"recovery action for dax page")
    with open("/proc/self/pagemap", "rb", buffering=0) as pages:
        pages.seek((ctypes.addressof(ctypes.c_char.from_buffer(area)) + offset) // 4096 * 8)
        address = struct.unpack("Q", pages.read(8))[0] % 2**55 * 4096
    before = handled()
    for name, value in ("flags", "df"), ("cpu", 0), ("status", 0x9400180000000000), ("addr", address), ("bank", 1):
        with open(f"/sys/kernel/debug/mce-inject/{name}", "w") as setting: print(value, file=setting)
    while handled() == before: time.sleep(0.1)
    time.sleep(0.5)
def outcome(call, *arguments):
    try: call(*arguments)
    except OSError as error: return errno.errorcode[error.errno]
    return "ok"
def punch(file, offset, length):
    if libc.fallocate(file, 3, ctypes.c_long(offset), ctypes.c_long(length)): raise OSError(ctypes.get_errno(), "")

# The last page of a small file, and a page inside a huge one. Both have stores that are not written back.
for size, page in (4000, 0), (4 << 20, 8192):
    file = os.open(f"file{size}", os.O_RDWR | os.O_CREAT)
    os.write(file, b"x" * size)
    area = mmap.mmap(file, 0)
    area[page] = 1
    poison(area, page)
    print(
        outcome(os.pread, file, 9, page + 2048), outcome(os.pwrite, file, b"new", page + 2048),
        outcome(punch, file, page + 2048, 9), outcome(area.flush), outcome(os.ftruncate, file, size + 8192),
        outcome(punch, file, page, 4096), outcome(os.pwrite, file, b"new", page), os.pread(file, 4, page),
    )
END
cd /; umount /mnt; mount -t grainfs /dev/pmem0 /mnt; rm /mnt/*; fails dd if=/dev/zero of=/mnt/all bs=1M 2>&1 | head -n 1
