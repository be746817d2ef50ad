# What the policies in policies/server speak of, added to shop.sh.
umask 022
for user in dana colin shipper; do
  useradd --create-home --shell /bin/bash $user
  install -D -o $user -m 600 /t/key.pub /home/$user/.ssh/authorized_keys
  chown $user /home/$user/.ssh
done
systemctl mask --no-reload "user@$(id -u colin)"
# The guest has no dictionary.
echo 'dictcheck = 0' >> /etc/security/pwquality.conf
usermod --groups users dana
usermod --groups users shipper
echo "rita ALL=(ALL) NOPASSWD: ALL" > /etc/sudoers.d/rita
echo 'dana ALL=(postgres) NOPASSWD: ALL' > /etc/sudoers.d/dana
install -d -o colin /srv/project
install -d -o rita /srv/records /srv/volumes/orders
install -d -o shipper /var/backups/records
echo 'the content' | tee /srv/records/ledger /srv/volumes/orders/file > /srv/elsewhere
dpkg-deb --extract /guest/packages/restic_*.deb /
echo secret > /t/restic
restic --quiet --repo /var/backups/records/restic --password-file /t/restic init
mkdir -p /etc/docker /t/image/bin
echo '{"bridge": "none", "iptables": false, "storage-driver": "vfs"}' > /etc/docker/daemon.json
cp /bin/busybox /t/image/bin

# It lays out its files as certbot does.
cat > /usr/local/bin/renew <<'SCRIPT'
#!/bin/sh -e
mkdir -p /etc/letsencrypt/archive/shop /etc/letsencrypt/live/shop
cd /etc/letsencrypt/archive/shop
n=$(($(ls | wc -l) / 2 + 1))
openssl req -x509 -newkey ed25519 -nodes -subj /CN=renewal-$n -keyout privkey$n.pem -out fullchain$n.pem
for file in privkey fullchain; do ln -sf ../../archive/shop/$file$n.pem ../../live/shop/$file.pem; done
SCRIPT
chmod +x /usr/local/bin/renew
/usr/local/bin/renew
live=/etc/letsencrypt/live/shop
sed -i "s|include.*|ssl_certificate $live/fullchain.pem; ssl_certificate_key $live/privkey.pem;|" \
  /etc/nginx/sites-available/default

cd /etc/systemd/system
cat > certbot.service <<'UNIT'
[Service]
Type=oneshot
PrivateTmp=true
ExecStart=/usr/local/bin/renew
ExecStart=systemctl reload nginx
UNIT
cat > backup.service <<'UNIT'
[Service]
Type=oneshot
ProtectSystem=strict
ReadWritePaths=/var/backups/records
PrivateTmp=true
ExecStart=restic --no-cache --repo /var/backups/records/restic --password-file /t/restic backup /srv/records
UNIT
# With no state, logrotate would wait for a week after its first run.
logrotate /etc/logrotate.conf
