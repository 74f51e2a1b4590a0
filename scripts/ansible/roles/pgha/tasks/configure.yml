---
- name: Look whether this host is a member
  ansible.builtin.stat:
    path: "{{ pgha_keys.state_dir }}/raft"
  register: pgha_raft

- name: Place the secrets
  ansible.builtin.import_tasks: secrets.yml

- name: Grant what the configuration needs
  ansible.builtin.import_tasks: privileges.yml

- name: Write the node file, unless it fails the pre-flight check
  block:
    - name: Write the node file
      ansible.builtin.template:
        src: pgha.toml.j2
        dest: "{{ pgha_file }}"
        group: postgres
        mode: "0640"
        backup: true
      register: pgha_written
      notify: Take up the changes

    - name: Run the pre-flight check
      ansible.builtin.command: pgha config check
      register: pgha_check
      changed_when: false
      check_mode: false
      when: not (ansible_check_mode and pgha_written is changed)

  rescue:
    - name: Put the last node file back
      ansible.builtin.copy:
        src: "{{ pgha_written.backup_file }}"
        dest: "{{ pgha_file }}"
        remote_src: true
        mode: preserve
      when: pgha_written.backup_file is defined

    - name: Stop at what the pre-flight check has found
      ansible.builtin.fail:
        msg: >-
          {{ ansible_failed_result.stdout_lines | default([]) | select('match', 'FAIL') | list
          + [ansible_failed_result.stderr | default(ansible_failed_result.msg)] }}

  always:
    - name: Remove the copy of the last node file
      ansible.builtin.file:
        path: "{{ pgha_written.backup_file }}"
        state: absent
      when: pgha_written.backup_file is defined

- name: Have a running agent take up the changes
  ansible.builtin.meta: flush_handlers

- name: Start the agent
  ansible.builtin.systemd:
    name: pgha.service
    enabled: true
    state: started
  when: pgha_runnable
