# shellcheck shell=bash
# Makes a tree with every kind of file in the current directory.
# shellcheck disable=SC2086 # The values that are not quoted have no spaces or wildcards.

mkdir -p empty deep/a/b/c many
for size in 0 1 127 128 129 750 4095 4096 4097 70000 3000000; do head -c $size /dev/urandom > size-$size; done
for i in $(seq 300); do echo $i > many/entry-$i; done
printf tail | dd of=sparse bs=1 seek=9000000 status=none
truncate -s 5G hole
ln size-750 deep/a/second-name; ln size-750 third-name
ln -s size-1 short-link; ln -s "$(printf 'x/%.0s' $(seq 2000))" long-link; ln -s /etc/passwd absolute-link
mkfifo pipe
echo odd > "$(printf 'new\nline \xff"quote')"; echo long > "$(printf 'n%.0s' $(seq 255))"; echo dash > ./-rf
for name in size-1 many .; do setfattr -n user.note -v "$name" $name; done; setfattr -n user.empty size-1
setfattr -n user.long -v "$(printf 'v%.0s' $(seq 2000))" size-750
chmod 4751 size-128; chmod 1777 empty; chmod 500 deep/a/b
touch -d '1955-11-05 06:15:00.123456789' size-129; touch -h -d '2200-01-01' short-link
