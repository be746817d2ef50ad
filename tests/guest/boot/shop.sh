# A server as it is before rbacd comes: Debian's own units, a backup timer, and rita, who deploys.
umask 022
mkdir -p /t /srv/shop/releases /var/backups/shop
ssh-keygen -qt ed25519 -N '' -f /t/key
useradd --create-home --groups users,sudo rita
install -D -o rita -m 600 /t/key.pub /home/rita/.ssh/authorized_keys
chown rita /home/rita/.ssh /srv/shop /srv/shop/releases
chown postgres /var/backups/shop

cat > /usr/local/bin/deploy <<'SCRIPT'
#!/bin/sh -e
cd /srv/shop
mkdir releases/$1.new
echo "release $1" > releases/$1.new/index.html
mv releases/$1.new releases/$1
ln -s releases/$1 current.new
mv -T current.new current
rm -rf releases/$(($1 - 2))
SCRIPT
chmod +x /usr/local/bin/deploy
for release in 0 1; do setpriv --reuid rita /usr/local/bin/deploy $release; done

cat > /etc/nginx/sites-available/default <<'SITE'
server {
  listen 127.0.0.1:443 ssl;
  include snippets/snakeoil.conf;
  root /srv/shop/current;
}
SITE

cd /etc/systemd/system
cat > backup.service <<'UNIT'
[Service]
Type=oneshot
User=postgres
WorkingDirectory=/var/backups/shop
ExecStart=pg_dump --file=database.sql
ExecStart=tar -cf site.tar -C /srv shop
UNIT
cat > backup.timer <<'UNIT'
[Timer]
OnCalendar=02:00
[Install]
WantedBy=timers.target
UNIT
systemctl unmask --no-reload logrotate.timer
SYSTEMCTL_SKIP_SYSV=1 systemctl enable --no-reload nginx postgresql backup.timer logrotate.timer
