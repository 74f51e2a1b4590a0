---
# docs/install.md describes each of these.
pgha_secret: ""
pgha_group: pgha
pgha_cluster: main
pgha_name: "{{ inventory_hostname }}"
pgha_advertise: "{{ ansible_facts.default_ipv4.address | default(ansible_host) }}"
pgha_witness: false
pgha_data_dir: /var/lib/postgresql/pgha
pgha_superuser_password: ""
pgha_settings: {}
pgha_node: {}
pgha_dist: "{{ role_path }}/../../../../dist"
pgha_postgresql_packages: [postgresql]
