# shellcheck shell=bash
# Removes the device under a mapped file, and prints the error of each call and the signal of a
# load. It starts in the mounted /mnt.

head -c 3000100 /dev/urandom > file; cd /
python3 - <<'END'
import mmap, os
file = os.open("/mnt/file", os.O_RDWR)
view = mmap.mmap(file, 0)
view[0] = view[1 << 21] = view[-1]
with open("/sys/bus/nd/drivers/nd_pmem/unbind", "w") as driver: driver.write("namespace0.0")
for call in lambda: os.read(file, 1), lambda: os.write(file, b"x"), view.flush:
    try: call()
    except OSError as error: print(error.strerror, flush=True)
if os.fork() == 0: os._exit(view[0])
print(os.WTERMSIG(os.wait()[1]))
END
umount /mnt; rmmod grainfs
