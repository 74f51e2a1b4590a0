---
# Every host of the group, whatever --limit says: one that is left out may be the cluster.
- name: Ask every host whether it is a member
  ansible.builtin.command: pgha config check --format json
  delegate_to: "{{ item }}"
  loop: "{{ groups[pgha_group] }}"
  # With run_once, a host that is down would end the play.
  when: inventory_hostname == ansible_play_batch | first
  register: pgha_survey
  ignore_unreachable: true
  changed_when: false
  failed_when: false
  check_mode: false

- name: Share the answers
  ansible.builtin.set_fact:
    pgha_answered: >-
      {{ hostvars[ansible_play_batch | first].pgha_survey.results
      | selectattr('stdout', 'defined') | selectattr('stdout', 'match', '[{]') | list }}
