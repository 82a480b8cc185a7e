- name: Copy the job script
  ansible.builtin.copy: {src: job.sh, dest: "{{ job.path }}/job.sh", mode: "0600"}
  changed_when: false

- name: Hand over the ticket, in a file that only this user can read
  ansible.builtin.copy: {content: "{{ ticket.stdout }}\n", dest: "{{ job.path }}/input", mode: "0600"}
  changed_when: false
  no_log: true
  diff: false

# Detached, so that all hosts are in the swarm together however few forks Ansible has.
- name: Launch the receiver
  ansible.builtin.command:
    argv: >-
      {{ ['sh', job.path ~ '/job.sh', 'start', program, 'get', '-', '--output', shiftcast_dest]
         + (['--overwrite'] if shiftcast_overwrite | default(false) | bool else [])
         + patience + shiftcast_get_args | default([]) }}
    expand_argument_vars: false
  vars:
    program: "{{ venv.stdout ~ '/bin/shiftcast' if venv.stdout is defined else shiftcast_command | default('shiftcast') }}"
  changed_when: false

- name: Wait for a verified copy
  ansible.builtin.command:
    argv: [sh, "{{ job.path }}/job.sh", result]
  changed_when: false

- name: See whether the copy changed
  ansible.builtin.shell: >-
    find {{ [shiftcast_dest, source_path | basename] | path_join | quote }}
    -cnewer {{ job.path | quote }}/started | head -n 1
  register: newer
  changed_when: newer.stdout != ""
