---
- name: Check the host to remove # noqa: run-once[task]
  ansible.builtin.assert:
    that:
      - pgha_remove | default('') in groups[pgha_group]
      - ansible_play_hosts_all | difference(groups[pgha_group]) | length == 0
    fail_msg: Name a host of the group {{ pgha_group }}, with -e pgha_remove=HOST, and run this on that group alone.
    quiet: true
  run_once: true

- name: Find the cluster
  ansible.builtin.import_tasks: survey.yml

- name: Remove the host # noqa: run-once[task]
  run_once: true
  vars:
    stayers: "{{ pgha_members | reject('==', pgha_remove) | list }}"
    leaver: "{{ pgha_answers[pgha_remove].name | default(hostvars[pgha_remove].pgha_name) | default(pgha_remove) }}"
  block:
    - name: Refuse without another member
      ansible.builtin.assert:
        that: stayers | length > 0
        fail_msg: No other member answers. If they are lost for good, see docs/recovery.md.
        quiet: true

    - name: Take it out of the cluster
      ansible.builtin.command:
        argv: [pgha, leave, --yes, --, "{{ leaver }}"]
      delegate_to: "{{ stayers | first }}"
      register: pgha_leave
      changed_when: pgha_leave.stdout is not match('unchanged')

    - name: Say what came of it
      ansible.builtin.debug:
        msg: "{{ pgha_leave.stdout | default(leaver ~ ' would leave', true) }}. Take {{ pgha_remove }} out of the inventory, or site.yml joins it again."

    - name: Turn its agent off
      ansible.builtin.systemd:
        name: pgha.service
        enabled: false
        state: stopped
      delegate_to: "{{ pgha_remove }}"
      when: pgha_remove in pgha_answers
