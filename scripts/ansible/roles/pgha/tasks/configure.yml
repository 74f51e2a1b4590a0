---
- name: Stop if a host has refused its configuration
  ansible.builtin.import_tasks: unbroken.yml

- name: Change this host's configuration, or leave it as it was
  vars:
    written: "{{ [pgha_wrote_secret, pgha_wrote_unit, pgha_wrote_node] | select('defined') | select('changed') | list }}"
    backups: "{{ written | selectattr('backup_file', 'defined') | list }}"
  block:
    - name: Write the secret file
      ansible.builtin.copy:
        dest: "{{ pgha_keys.secret_file }}"
        content: "{{ pgha_secret_lines | join('\n') }}\n"
        group: postgres
        mode: "0640"
        backup: true
      register: pgha_wrote_secret
      no_log: true
      diff: false

    - name: Write the unit's additions
      ansible.builtin.template:
        src: unit.conf.j2
        dest: /etc/systemd/system/pgha.service.d/ansible.conf
        mode: "0644"
        backup: true
      register: pgha_wrote_unit

    - name: Write the node file
      ansible.builtin.template:
        src: pgha.toml.j2
        dest: "{{ pgha_file }}"
        group: postgres
        mode: "0640"
        backup: true
      register: pgha_wrote_node

    - name: Take the files up
      ansible.builtin.import_tasks: take_up.yml
      when: not (ansible_check_mode and written | length > 0)

  rescue:
    - name: Put the last files back
      ansible.builtin.command:
        argv: [mv, --, "{{ item.0 }}", "{{ item.1 }}"]
      loop: "{{ backups | map(attribute='backup_file') | zip(backups | map(attribute='dest')) | list }}"
      changed_when: true

    - name: Start the agent on them
      ansible.builtin.systemd:
        name: pgha.service
        daemon_reload: true
        state: "{{ 'restarted' if pgha_was_well and pgha_reload is defined else omit }}"
      when: backups | length > 0

    - name: Say what went wrong
      ansible.builtin.fail:
        msg: "{{ failures + warnings + [result.stderr | default(result.msg, true) | default('')] }}"
      vars:
        result: "{{ ansible_failed_result }}"
        failures: "{{ result.stdout_lines | default([]) | select('match', 'FAIL') | list }}"
        warnings: "{{ (result.stdout | from_json).warnings if result.stdout | default('') is match('[{]') else [] }}"

  always:
    - name: Remove the copies of the last files
      ansible.builtin.file:
        path: "{{ item }}"
        state: absent
      loop: "{{ backups | map(attribute='backup_file') | list }}"
