---
pgha_file: /etc/pgha/pgha.toml
pgha_secret_lines: "{{ ([pgha_secret] | flatten | join('\n')).splitlines() | map('trim') | select | list }}"

pgha_own_keys:
  name: "{{ pgha_name }}"
  cluster: "{{ pgha_cluster }}"
  advertise: "{{ pgha_advertise }}"
  witness: "{{ pgha_witness | bool }}"
  state_dir: /var/lib/pgha
  secret_file: /etc/pgha/secret
pgha_data_keys:
  postgres:
    data_dir: "{{ pgha_data_dir }}"
    superuser_password_file: "{{ '/etc/pgha/superuser' if pgha_superuser_password else '' }}"
  bootstrap: "{{ pgha_settings }}"
# The node file.
pgha_keys: "{{ pgha_own_keys | combine({} if pgha_witness | bool else pgha_data_keys, pgha_node, recursive=true) }}"
pgha_has_vip: "{{ not pgha_witness | bool and pgha_keys.vip.address | default('') != '' }}"
pgha_has_watchdog: "{{ not pgha_witness | bool and pgha_keys.watchdog.mode | default('') in ['automatic', 'required'] }}"
pgha_watchdog_device: "{{ pgha_keys.watchdog.device | default('/dev/watchdog') }}"

pgha_architecture: "{{ {'x86_64': 'amd64', 'aarch64': 'arm64'}[ansible_facts.architecture] }}"
pgha_packages: "{{ query('fileglob', pgha_dist ~ '/pgha_*_' ~ pgha_architecture ~ '.deb') }}"

# What survey.yml has found. A host that is down, or has no pgha yet, gives no answer.
pgha_answers: "{{ dict(pgha_answered | map(attribute='item') | zip(pgha_answered | map(attribute='stdout') | map('from_json'))) }}"
pgha_silent: "{{ groups[pgha_group] | reject('in', pgha_answers) | list }}"
pgha_members: "{{ pgha_answers | dict2items | selectattr('value.member') | map(attribute='key') | list }}"
pgha_with_data: "{{ pgha_answers | dict2items | selectattr('value.has_data') | map(attribute='key') | list }}"
pgha_founder: "{{ (pgha_with_data + pgha_answers | dict2items | rejectattr('value.witness') | map(attribute='key') | list + ['']) | first }}"
