# shellcheck shell=bash
# Keeps changing parts of a file until /tmp/churn.py is removed, and waits until the cleaner has
# run. The process that does so is $churn.
# shellcheck disable=SC2046 # The values that are not quoted have no spaces or wildcards.
# shellcheck disable=SC2034 # The commands that follow this script wait for $churn.

cat > /tmp/churn.py <<END
import os, random, time
file = os.open('/mnt/churn', os.O_RDWR | os.O_CREAT)
os.write(file, bytes(512 * 4096))
while os.path.exists('/tmp/churn.py'):
    for block in random.sample(range(512), 32): os.pwrite(file, bytes(4096), block * 4096)
    time.sleep(0.1)
END
python3 /tmp/churn.py & churn=$!
until [ $(cat /sys/fs/grainfs/pmem0/bytes_cleaned) != 0 ]; do sleep 0.2; done
