---
- name: Find the cluster
  ansible.builtin.import_tasks: survey.yml

- name: Found the cluster, if there is none
  when: pgha_members | length == 0 and not ansible_check_mode
  block:
    - name: Refuse to found a cluster while there may be one
      ansible.builtin.assert:
        that: pgha_silent | length == 0
        fail_msg: >-
          No host says that it is a member, but there is no answer from {{ pgha_silent | join(', ') }}, so a cluster may exist.
          Run this again once all of the group are up, without --limit or serial. If there is no cluster, you can also run `pgha init` on one host.
        quiet: true

    - name: Refuse to choose between databases
      ansible.builtin.assert:
        that: pgha_with_data | length <= 1 and pgha_founder != ''
        fail_msg: >-
          No host is a member, and the hosts with data are: {{ pgha_with_data | join(', ') | default('none', true) }}.
          Run `pgha init` on the one whose database is to be the primary, and then run this again.
        quiet: true

    - name: Found the cluster # noqa: run-once[task]
      ansible.builtin.command: pgha init
      delegate_to: "{{ pgha_founder }}"
      run_once: true
      register: pgha_init
      changed_when: pgha_init.stdout is not match('unchanged')

- name: Join the cluster
  ansible.builtin.command:
    argv: "{{ ['pgha', 'join'] + seeds | map('extract', pgha_answers, 'advertise') | list }}"
  vars:
    seeds: "{{ pgha_members | default([pgha_founder], true) }}"
  register: pgha_join
  changed_when: pgha_join.stdout is not match('unchanged')
  throttle: 1
  when: inventory_hostname not in seeds and not ansible_check_mode

- name: Say in check mode that this host would found or join the cluster
  ansible.builtin.debug:
    msg: "{{ inventory_hostname }} is no member yet"
  changed_when: true
  when: inventory_hostname not in pgha_members and ansible_check_mode

- name: Wait until this member does its part
  ansible.builtin.command: pgha status --format json
  register: pgha_status
  changed_when: false
  until: >-
    pgha_status.rc != 0 or (pgha_status.stdout | from_json).paused or (pgha_status.stdout | from_json).members
    | selectattr('name', '==', pgha_keys.name) | selectattr('voter') | selectattr('state', 'in', ['running', 'streaming']) | list | length > 0
  retries: 60
  delay: 1
  when: not ansible_check_mode

- name: Keep the cluster settings
  when: not pgha_witness | bool
  block:
    - name: Write the settings
      ansible.builtin.copy:
        dest: /etc/pgha/settings.json
        content: "{{ pgha_settings | to_nice_json }}\n"
        group: postgres
        mode: "0640"

    - name: Apply the settings
      ansible.builtin.command: pgha config apply /etc/pgha/settings.json
      register: pgha_apply
      changed_when: pgha_apply.stdout is not match('unchanged')
      throttle: 1

    - name: Say what waits for a restart of PostgreSQL
      ansible.builtin.debug:
        msg: "{{ pgha_apply.stdout }}"
      when: "'needs a restart' in pgha_apply.stdout | default('')"
