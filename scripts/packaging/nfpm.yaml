# scripts/dist.sh sets the variables, and runs nfpm in the root of the checkout.
name: pgha
arch: ${ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
section: database
maintainer: The pgha project
license: MIT
description: |
  PostgreSQL high availability, with Raft built in
  One agent on each host takes the place of Patroni, etcd and vip-manager.
# Not a dependency: a witness needs none, and Debian's would start a server on port 5432.
suggests: [postgresql]

# Neither the secret nor any state or data belongs to the package, so removing it leaves them.
contents:
  - {src: "${STAGE}/pgha", dst: /usr/bin/pgha, expand: true, file_info: {mode: 0755}}
  - {src: "${STAGE}/pgha.1.gz", dst: /usr/share/man/man1/pgha.1.gz, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/pgha.bash", dst: /usr/share/bash-completion/completions/pgha, expand: true, file_info: {mode: 0644}}
  - {src: scripts/packaging/pgha.service, dst: /usr/lib/systemd/system/pgha.service, file_info: {mode: 0644}}
  - {src: scripts/packaging/pgha.toml, dst: /etc/pgha/pgha.toml, type: config|noreplace, file_info: {mode: 0644}}
  - {src: LICENSE, dst: /usr/share/doc/pgha/copyright, file_info: {mode: 0644}}
  - {src: README.md, dst: /usr/share/doc/pgha/README.md, file_info: {mode: 0644}}
  - {src: CONTRIBUTING.md, dst: /usr/share/doc/pgha/CONTRIBUTING.md, file_info: {mode: 0644}}
  - {src: docs/*, dst: /usr/share/doc/pgha/docs/, file_info: {mode: 0644}}
  - {src: scripts/examples/*, dst: /usr/share/doc/pgha/scripts/examples/, file_info: {mode: 0644}}
  - {src: scripts/monitoring/*, dst: /usr/share/doc/pgha/scripts/monitoring/, file_info: {mode: 0644}}

scripts:
  postinstall: scripts/packaging/postinstall.sh
  preremove: scripts/packaging/preremove.sh
  postremove: scripts/packaging/postremove.sh

overrides:
  deb:
    depends: [passwd]
  rpm:
    depends: [/usr/sbin/useradd]
    suggests: [postgresql-server]
